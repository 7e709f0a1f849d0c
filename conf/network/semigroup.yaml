# Three layers, as published, and narrower so that two cores can train them.
defaults: [gated, _self_]
body: mlp
widths: [64, 64, 64]
activations: [silu]
degree: 0
