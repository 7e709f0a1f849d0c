# A `sweep` runs one experiment at each value of a key, and draws lam against it.
title: "Fokker-Planck, d = 5: lam follows the width of the decay factor"
experiment: tuned_fokker_planck5d
sweep: {key: method.mollifier, values: [0.4545, 0.65, 0.875, 1.25]}
