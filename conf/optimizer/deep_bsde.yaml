defaults: [adam, _self_]
lr: 5e-3
