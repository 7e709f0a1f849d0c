title: "Test 3: the Poisson-Boltzmann equation in the 100-d ball"
problem: pbe100d
experiments:
  paper_pbe100d: published
  tuned_pbe100d: tuned
scaled: [trainer.steps=3000]
scaled_note: 3,000 epochs in place of 6,000
panels:
  - [line 100, line 1]
  - [line 2, line 10]
  - [loss, rel_l2]
