"""The places where a formula may do something that random points miss.

A narrow peak is invisible from afar, but what it is made of is not: the argument of its exp, its
denominator or its test leads there from anywhere. So those parts are followed to their extremes.
"""

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.formulas.formula import Formula
from martnet_cli.formulas.functions import COMPARISONS
from martnet_cli.formulas.syntax import Node, difference
from martnet_cli.geometry.region import Region
from martnet_cli.jets.autograd import differentiate

SHARP = [
    *("exp", "expm1", "cosh", "tanh", "atan", "asinh", "erf", "erfc", "sigmoid", "softplus"),
    *("log", "log10", "log1p", "sqrt", "abs", "sign", "min", "max", "clip", "floor"),
]
MAX_PARTS, MAX_ENTRIES, STARTS, ROUNDS = 16, 8, 3, 40
LARGE_POWER = 20


def extremes(formulas: list[Formula], region: Region) -> Tensor:
    """Points of the box around the domain at which a sharp part is least, largest or nearest 0.

    They come in that order, so that the middle of a peak precedes its rim.
    """
    parts = sharp_parts(formulas)[:MAX_PARTS]
    found = [_descend(part, region).view(3, -1, region.domain.dim) for part in parts]
    places = torch.cat([region.domain.center.expand(3, 0, -1), *found], 1).flatten(0, 1)
    cells = ((places - region.domain.center) / region.domain.half).round(decimals=6).tolist()
    firsts = {tuple(cell): row for row, cell in reversed(list(enumerate(cells)))}
    return places[sorted(firsts.values())]


def sharp_parts(formulas: list[Formula]) -> list[Formula]:
    return [
        Formula(part, formula.scope, formula.key)
        for formula in formulas
        for node in formula.inlined().walk()
        if (part := _sharp_part(node)) is not None
        and "x" in part.names
        and part.names <= {"x", "t", *formula.scope.constants, *formula.scope.fields}
    ]


def _sharp_part(node: Node) -> Node | None:
    if node.op in (*COMPARISONS, "min", "max") and len(node.args) == 2:
        return difference(*node.args)
    if node.op == "/":
        return node.args[1]
    if node.op == "^":
        base, power = node.args
        if "x" in power.names:
            return power
        return None if power.op == "number" and 1 <= power.value < LARGE_POWER else base
    return node.args[0] if node.op in SHARP else None


def _descend(part: Formula, region: Region) -> Tensor:
    """Line searches along the gradient and along the last two moves in turn (parallel tangents).

    Each entry of an array is followed, and their sum, from a few starts each.
    """
    domain = region.domain
    entries = part(domain.center[None]).numel()
    mixes = torch.eye(entries + 1, entries, device="cpu").to(domain.center)
    mixes[-1] = 1
    mixes = mixes[-1:] if entries == 1 else mixes[-1 - MAX_ENTRIES :]
    mixes = mixes.repeat(3 * STARTS, 1)
    aim = torch.arange(3, device=domain.device).repeat_interleave(len(mixes) // 3)

    def cost(x: Tensor) -> Tensor:
        value = (part(x).reshape(-1, *mixes.shape) * mixes).sum(2)
        value = torch.where(aim == 2, value * value, torch.where(aim == 1, -value, value))
        return value.nan_to_num(torch.inf).flatten()

    x = region.uniform(len(mixes), Random(domain.device, "extremes"))
    lengths, trail = 2 * 0.5 ** torch.arange(40, device=x.device).to(x)[:, None, None], [x, x]
    lengths[-1] = 0
    for index in range(ROUNDS):
        way = x - trail[-3] if index % 3 == 2 else -differentiate(cost, x)[1] * domain.half**2
        way = (way / (way / domain.half).abs().amax(1, keepdim=True)).nan_to_num(0, 0, 0)
        tried = (x + lengths * way).clamp(domain.low, domain.high)
        best = cost(tried.flatten(0, 1)).view(len(lengths), -1).flip(0).argmin(0)
        x = tried[len(lengths) - 1 - best, torch.arange(len(x), device=x.device)]
        trail.append(x)
        if trail[-3].equal(x):
            break
    return x
