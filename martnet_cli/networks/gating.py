"""The part of the head that the gates multiply: the sum over k of G_k * (hidden @ W_k + b_k).

The product rule has a third term, the covariation: L(G h) = G L h + h L G + grad G . A grad h.
"""

import torch
from torch import Tensor

from martnet_cli.networks.jet import Jet, affine


def gated_value(gates: Tensor, hidden: Tensor, head: Tensor) -> Tensor:
    """`head` is (units + 1, gates), with the biases last. The result is (N, 1)."""
    return (gates * affine(hidden, head)).sum(1, keepdim=True)


def gated_image(gates: Jet, hidden: Jet, head: Tensor) -> tuple[Tensor, Tensor]:
    """`gated_value`, and the generator applied to it."""
    own = hidden.linear(head)
    image = torch.addcmul(gates.value * own.image, gates.image, own.value).sum(1, keepdim=True)
    if gates.tangent is not None and own.tangent is not None:
        image = image + 2 * gates.weight * (gates.tangent * own.tangent).sum((1, 2))[:, None]
    return (gates.value * own.value).sum(1, keepdim=True), image


def gated_columns(gates: Jet, hidden: Jet) -> tuple[Tensor, Tensor]:
    """The product of each unit, and then of 1, with each gate, and its image.

    They are in the order of `head.flatten()`.
    """
    values = hidden.value[:, :, None] * gates.value[:, None]
    images = hidden.image[:, :, None] * gates.value[:, None]
    images.addcmul_(hidden.value[:, :, None], gates.image[:, None])
    if gates.tangent is not None and hidden.tangent is not None:
        images += 2 * gates.weight[:, :, None] * (hidden.tangent.mT @ gates.tangent)
    return (
        torch.cat([values.flatten(1), gates.value], 1),
        torch.cat([images.flatten(1), gates.image], 1),
    )
