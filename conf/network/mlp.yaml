# A plain network, with no polynomials in its head and no other features.
body: mlp
widths: [128, 128, 64]
activations: [silu]
input_spread: 1
degree: 0
cross_features: 0
pair_features: 0
gates: false
separation: false
symmetry: false
shaped: false
blocks: false
sources: 0
