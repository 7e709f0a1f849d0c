title: "Test 4: the nonlinear Poisson-Boltzmann equation in the 10-d ball"
problem: pbe_nonlinear10d
experiments:
  paper_pbe_nonlinear10d: published
  tuned_pbe_nonlinear10d: tuned
panels:
  - [line 1, line 10]
  - [loss, rel_l2]
