title: "The Fokker-Planck eigenproblem, d = 5"
problem: fokker_planck5d
experiments:
  paper_fokker_planck5d: published
  tuned_fokker_planck5d: tuned
scaled: [trainer.steps=3000]
scaled_note: 3,000 epochs, by when the learning rate has halved six times
panels:
  - [lam, eigenvalue_abs]
  - [loss, line 5]
