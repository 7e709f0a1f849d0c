title: "The lowest Laplace eigenpair in the 10-d cube"
problem: laplace_eigen10d
experiments:
  paper_laplace_eigen10d: published
  tuned_laplace_eigen10d: tuned
panels:
  - [line 1, line 2]
  - [line 5, line 10]
  - [lam, eigenfunction]
