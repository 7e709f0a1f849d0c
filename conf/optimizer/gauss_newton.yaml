# It has no learning rate, so the other keys have no effect.
defaults: [soap, _self_]
name: gauss_newton
