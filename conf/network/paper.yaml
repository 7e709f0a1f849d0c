body: mlp
widths: ${published.widths}
widths_per_dim: ${published.widths_per_dim}  # multiply the widths by d
activations: ${published.activations}
input_spread: null                           # the domain's bounds go to [-1, 1], and no more
degree: 0
cross_features: 0
pair_features: 0
gates: false
separation: false
symmetry: false
shaped: false
blocks: false
sources: 0
