"""A plain network, with torch's usual initial weights."""

from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.networks.body import Body
from martnet_cli.networks.jet import ACTIVATIONS, Jet


def uniform_layer(inputs: int, outputs: int, random: Random) -> Tensor:
    layer: Tensor = (2 * random.uniform(inputs + 1, outputs) - 1) / inputs**0.5
    return layer


class Mlp(Body):
    def initial(self, inputs: int, outputs: int, activation: str, random: Random) -> Tensor:
        return uniform_layer(inputs, outputs, random)

    def activate(self, z: Tensor, activation: str) -> Tensor:
        return ACTIVATIONS[activation][0](z)

    def activate_jet(self, z: Jet, activation: str, last: bool) -> Jet:
        value, slope, bend = ACTIVATIONS[activation][1](z.value)
        image, tangent = slope * z.image, None
        if z.tangent is not None:
            image = image + bend * z.covariation(slice(None), slice(None))
            tangent = None if last else slope[:, None] * z.tangent
        return Jet(value, image, tangent, z.weight)
