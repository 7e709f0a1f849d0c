"""Where the value of waiting is learned: on paths from the region, at each date."""

from itertools import pairwise

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.methods.dated.transition import Transition
from martnet_cli.problem.problem import Problem

MAX_PATHS, MIN_PATHS, NUMBERS = 16_384, 512, 6_000_000
BOLD = 0.25
"""This share of the paths has 1 + 1/sqrt(d) times the noise, as branches go beyond the states."""
LATE = 0.2
"""This share of the states is of paths that left the region later, so that it is always covered."""


def dates_of(problem: Problem) -> tuple[list[float], list[bool]]:
    """The times that are left at the dates and at both ends, and whether each allows exercise."""
    time = problem.horizon
    assert time.exercise is not None
    lefts = sorted({0.0, *time.exercise.lefts, time.length})
    return lefts, [own > 0 and own in time.exercise.lefts for own in lefts]


class States:
    """`x` is (dates + 1, paths, d), from the far end on."""

    def __init__(self, transition: Transition, random: Random, most: int = MAX_PATHS) -> None:
        problem, time = transition.problem, transition.time
        lefts = dates_of(problem)[0][::-1]
        work = len(lefts) * problem.dim * (1 + transition.cost)
        count = max(MIN_PATHS, min(most, int(NUMBERS / work)))
        noise = 1 + (random.uniform(count, 1) < BOLD) * problem.dim**-0.5
        places, ones = [time.starts(count, random)], noise.new_ones(count).double()
        for left, later in pairwise(lefts):
            z = noise * random.normal(count, problem.dim)
            reached = transition.step(places[-1], left * ones, (left - later) * ones, random, z)
            x = reached.x
            if problem.domain.bounded:  # those that have left begin again
                x = torch.where(reached.discount[:, None] > 0, x, time.starts(count, random))
            places.append(x)
        self.x, self.dates = torch.stack(places), len(lefts) - 1

    def at(self, date: Tensor, random: Random) -> Tensor:
        """One for each of these dates."""
        age = self.dates - date
        earlier = ((age + 1) * random.uniform(len(age)) ** 2).long()
        age = torch.where(random.uniform(len(age)) < LATE, earlier, age)
        return self.x[age, random.integers(self.x.shape[1], len(age))]
