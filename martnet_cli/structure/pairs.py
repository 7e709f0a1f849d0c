"""Reading from a problem's data which coordinates act on each other.

In high dimension a head solve cannot afford the products of all coordinates. But chains, lattices
and two-body terms couple few of the pairs, and mixed second differences of the data show which.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.networks.features.pairs import Pairs
from martnet_cli.networks.network import Network
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.structure import Structure, counted

ALL_PAIRS_DIM = 300
"""Trying every pair evaluates the data about d^2 times. Beyond this, a few coordinates are tried
against all the others, and the distances between the numbers of those that couple are tried all
along. That finds chains and lattices."""
CHEAP_DIM, MAX_DIM = 100, 4000
"""Beyond the second, a head solve has no room for even one product for each coordinate."""
ROWS, MAX_OFFSETS = 5, 4
PROBES, STEP = 4, 1e-4
CLEAR, DOUBTFUL = 100.0, 10.0
"""A pair's mean square, over the median of all pairs."""
LEFT_OUT = 0.01
"""The largest share of the sum that may lie outside the clear pairs."""

Data = Callable[[Tensor, Tensor], Tensor]
"""Values at points, given the probe that each point was moved from."""


class CoupledPairs(Structure):
    """Its column is added with the model's own degrees, and is filled by `add_pairs`."""

    name = "coupled pairs"
    marks = (Pairs,)
    found_late = True

    def finding(self) -> str | None:
        """Where it could not be followed, it is sought only while that is cheap."""
        most = MAX_DIM if self.samples.kind == "steady" else CHEAP_DIM
        count = len(coupled_pairs(self.problem)[0]) if 2 < self.problem.dim <= most else 0
        return f"the data couple {counted(count, 'pair')} of coordinates" if count else None


def coupled_pairs(problem: Problem) -> tuple[Tensor, Tensor]:
    """The pairs (P, 2) that stand out, and the doubtful ones below them, strongest first.

    There are none if the coupling is spread over many pairs.
    """
    dim = problem.dim
    pairs = torch.triu_indices(dim, dim, 1, device=problem.device).T
    if dim > ALL_PAIRS_DIM:
        rows = Random(problem.device, "rows").permutation(dim)[:ROWS]
        tried = torch.isin(pairs, rows).any(1)
        offsets = pairs.diff()[:, 0]
        found = offsets[tried][_scores(problem, pairs[tried]) > CLEAR].unique()
        if not 0 < len(found) <= MAX_OFFSETS:
            return pairs[:0], pairs[:0]
        # A ring closes at d less the offset. The rows stay, as pairs that mostly do not couple.
        pairs = pairs[tried | torch.isin(offsets, torch.cat([found, dim - found]))]
    ranked, order = (score := _scores(problem, pairs)).sort(descending=True, stable=True)
    return pairs[score > CLEAR], pairs[order[(ranked > DOUBTFUL) & (ranked <= CLEAR)]]


def _scores(problem: Problem, pairs: Tensor) -> Tensor:
    """Each pair's mean square over the median one, or zeros if no few pairs stand out."""
    score = problem.domain.center.new_zeros(len(pairs))
    for data, x in _data(problem):
        strength = _mixed_differences(data, x, pairs, STEP * problem.domain.half).square().sum(1)
        own = strength / (strength.median() + 1e-300)
        if strength[own <= CLEAR].sum() > LEFT_OUT * strength.sum():
            return 0 * score
        score = score.maximum(own)
    return score


def add_pairs(problem: Problem, network: Network, budget: int) -> bool:
    """Give the head at most `budget` products of the coupled pairs, and tell whether it got any.

    The clear pairs set the degree, and the doubtful ones take what room that leaves.
    """
    column = network.columns.of_kind(Pairs)
    if column is None or budget < 1 or problem.dim <= 2 or column.entry["degree"] < 2:
        return False
    clear, doubtful = coupled_pairs(problem)
    costs = {n: len(column.numbers(n)) for n in range(column.entry["degree"] + 1)}
    affordable = [n for n, cost in costs.items() if 0 < len(clear) * cost <= budget]
    if not affordable:
        return False
    pairs = torch.cat([clear, doubtful])[: budget // costs[affordable[-1]]]
    column.couple(torch.cat([pairs, torch.full_like(pairs[:, :1], affordable[-1])], 1))
    network.recount()
    return True


def _data(problem: Problem) -> list[tuple[Data, Tensor]]:
    """The source, the boundary data and any given end. An eigenproblem has its potential."""
    equation, random = problem.equation, Random(problem.device, "pairs")
    inside = problem.region.uniform(PROBES, random)
    if problem.is_eigen:
        return [(lambda x, _: equation.at(x).rate, inside)]
    found: list[tuple[Data, Tensor]] = [(lambda x, _: equation.at(x).source, inside)]
    if time := problem.time:
        found.append((lambda x, _: time.data.scalar(x), inside))
    if problem.domain.bounded:
        edge = problem.region.surface.sample(PROBES, random, balance=0.5)

        def condition(x: Tensor, probe: Tensor) -> Tensor:
            return problem.boundary.at(
                BoundaryPoints(x, edge.normal[probe], edge.face[probe])
            ).value

        found.append((condition, edge.x))
    return found


def _mixed_differences(data: Data, x: Tensor, pairs: Tensor, steps: Tensor) -> Tensor:
    """(pairs, probes). Those that rounding could explain, or that are not finite, are zero."""
    probes, each = (torch.arange(count, device=x.device) for count in x.shape)

    def moved(axes: Tensor) -> Tensor:
        """The data after a step along all the axes of each row."""
        offsets = x.new_zeros(len(axes), len(each)).scatter_(1, axes, steps[axes])
        points = (offsets[:, None] + x).flatten(0, 1)
        return data(points, probes.repeat(len(offsets))).view(-1, len(x))

    base = data(x, probes)
    single, double = (torch.cat([*map(moved, own.split(512))]) for own in (each[:, None], pairs))
    mixed = (double - single[pairs].sum(1) + base).nan_to_num(0, 0, 0)
    rounding = 1e-13 * single.nan_to_num(0, 0, 0).abs().max()
    return mixed * (mixed.abs() > rounding)
