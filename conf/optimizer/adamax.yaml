defaults: [adam, _self_]
name: adamax
lr: 1e-2
