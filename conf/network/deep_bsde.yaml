# Y(0) over a region. Each step has a network for Z of its own, whose width follows d.
defaults: [gated, _self_]
body: mlp
widths: [64, 64]
activations: [tanh]
