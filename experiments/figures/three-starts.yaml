title: "Test 2: 120,000 paths from one start point or from three"
problem: pbe20d
experiments:
  paper_one_start: paper's method, one start
  paper_three_starts: paper's method, three starts
scaled: [trainer.steps=2000]
scaled_note: 2,000 epochs in place of 6,000
panels:
  - [line 1, error 1]
  - [line 20, error 20]
