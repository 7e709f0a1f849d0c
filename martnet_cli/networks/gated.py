"""Gated layers, f(a)*b, whose products let few units express how coordinates couple."""

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.networks.body import Body
from martnet_cli.networks.jet import ACTIVATIONS, Jet


class Gated(Body):
    fan_out = 2

    def initial(self, inputs: int, outputs: int, activation: str, random: Random) -> Tensor:
        bias = random.normal(1, outputs) * (1.0 if activation == "sin" else 0.1)
        return torch.cat([random.normal(inputs, outputs) / inputs**0.5, bias])

    def activate(self, z: Tensor, activation: str) -> Tensor:
        a, b = z.chunk(2, 1)
        return ACTIVATIONS[activation][0](a) * b

    def activate_jet(self, z: Jet, activation: str, last: bool) -> Jet:
        (a, b), (image_a, image_b) = z.value.chunk(2, 1), z.image.chunk(2, 1)
        gate, slope, bend = ACTIVATIONS[activation][1](a)
        by_a = slope * b
        image, tangent = torch.addcmul(by_a * image_a, gate, image_b), None
        if z.tangent is not None:
            in_a, in_b = slice(a.shape[1]), slice(a.shape[1], None)
            image = image.addcmul(bend * b, z.covariation(in_a, in_a))
            image = image.addcmul(slope, z.covariation(in_a, in_b), value=2)
            if not last:
                along_a, along_b = z.tangent.chunk(2, 2)
                tangent = torch.addcmul(by_a[:, None] * along_a, gate[:, None], along_b)
        return Jet(gate * b, image, tangent, z.weight)
