defaults: [soap, _self_]
name: adam
lr: 3e-3
betas: [0.9, 0.999]
