# Sines, as published, in narrower layers that two cores can train.
defaults: [gated, _self_]
body: mlp
widths: [128, 128, 128, 128]
activations: [sin]
