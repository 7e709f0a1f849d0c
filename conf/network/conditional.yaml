# These three shape every network of the model. With auto, each has the shape that suits its part.
body: auto                # gated or mlp
widths: auto              # of the hidden layers, such as [96, 32]
activations: auto         # one for all layers, or one each
input_spread: auto        # standard deviation of each scaled input
degree: auto              # of the head's polynomials in each coordinate
cross_features: auto      # the most products of them that a head solve may use
pair_features: 2500       # the most further products, for pairs of coordinates that the data couple
gates: true               # for boundary layers and jumps in the data, where a problem has them
separation: true          # in a box whose axes diffuse independently, solve one axis at a time
symmetry: true            # in a ball whose data vary along few directions, work in those
shaped: true              # put small networks inside the data's own formulas, where that can be done
blocks: true              # in 1-d and 2-d boxes, learn a family from members that are solved on a grid
sources: auto             # the most point sources, for many bodies, meshes and open space; 0 uses none
