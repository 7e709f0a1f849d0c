defaults: [adamax, _self_]
lr: ${published.lr}
full_rate_steps: null
warmup: 0
linear_decay: 0
decay: ${published.decay}
decay_every: ${published.decay_every}
extra_decays: ${published.extra_decays}
