# Units of the form f(a)*b, in every network of the model.
defaults: [conditional, _self_]
body: gated
