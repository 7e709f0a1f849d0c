# A panel is a column of metrics.csv, or `line K` or `error K` along the diagonal of the first K
# axes. `EXPERIMENT/` before it shows that run alone. `scaled` applies to the `paper_*` runs,
# unless SCALE=paper.
title: "Test 1: the Poisson-Boltzmann equation in the 20-d cube"
problem: pbe20d
experiments:
  paper_pbe20d: paper's method
panels:
  - [line 20, line 1]
  - [loss, rel_l2]
