title: "The Fokker-Planck eigenproblem, d = 200"
problem: fokker_planck200d
experiments:
  paper_fokker_planck200d: published
  tuned_fokker_planck200d: tuned
scaled: [network.widths_per_dim=false, "network.widths=[128,64]", "method.batch=[12,96]", sampler.horizon=0.9, trainer.steps=2000]
scaled_note: layers (128, 64), a tenth of the batch and horizon, 2,000 epochs
panels:
  - [lam, eigenvalue_abs]
  - [loss, line 200]
