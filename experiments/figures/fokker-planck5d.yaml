title: "The Fokker-Planck eigenproblem, d = 5"
problem: fokker_planck5d
experiments:
  paper_fokker_planck5d: paper's method
panels:
  - [lam, eigenvalue_abs]
  - [loss, line 5]
