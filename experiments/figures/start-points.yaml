title: "Test 2: paths from three different start points"
problem: pbe20d
experiments:
  paper_start01: paper's method from 0.1
  paper_start03: paper's method from 0.3
  paper_start07: paper's method from 0.7
scaled: [trainer.steps=2000]
scaled_note: 2,000 epochs in place of 6,000
panels:
  - [paper_start01/line 20, paper_start01/line 1]
  - [paper_start03/line 20, paper_start03/line 1]
  - [paper_start07/line 20, paper_start07/line 1]
