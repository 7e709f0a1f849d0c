"""With a volatility of 1, the mean of S^2 at the end is e, and a few paths hold most of it."""

import math
from dataclasses import replace

import pytest
import torch

from martnet_cli import solve
from martnet_cli.estimate.effort import Effort
from martnet_cli.estimate.walk import Guides
from martnet_cli.methods.conditional.errors import error_field
from martnet_cli.paths.splitting import CROWDED, Splitting
from martnet_cli.problem.problem import Problem
from martnet_cli.refining.walkers import walker_for
from tests.helpers import CPU, UNTRAINED, random

GIVEN = {
    "coordinates": ["S"], "domain": {"shape": "box", "low": 0, "high": "inf"}, "time": {"end": 1},
    "equation": "u_t + S^2*u_SS/2 = 0", "terminal": "u = S^2",
    "region": {"shape": "box", "low": 0.9, "high": 1.1},
}  # fmt: skip
PATHS = 30_000


@pytest.fixture(scope="module")
def untrained():
    made, model = Problem(GIVEN, CPU), solve(GIVEN, [*UNTRAINED, "network.shaped=false"])._model
    y = made.time.at(torch.ones(1, 1, dtype=torch.float64), 1.0)
    return made, model, y, math.e - float(model.evaluate(y))


def assert_tamed(plain, split, mean):
    assert split.mean() == pytest.approx(mean, rel=0.08)
    assert split.pow(4).mean() < plain.pow(4).mean() / 3


def test_the_estimates_sums_keep_their_mean_and_lose_their_tail(untrained):
    made, model, y, missing = untrained
    field = error_field(made, model, Effort(1, 1), random())
    field.guides = Guides()  # straying would tame the tail too
    plain = -field.samples(y, PATHS)
    splitting = Splitting(made.time.at(random().normal(500, 1).exp() / 2, 0.5))
    field.guides = replace(field.guides, splitting=splitting)
    assert_tamed(plain, -field.samples(y, PATHS), missing)


@pytest.mark.parametrize("moves", [[0.0], [-0.05, 0.05]])
def test_so_do_refined_values_and_differences_between_paths_with_one_noise(untrained, moves):
    made, model, y, missing = untrained
    walker, stream = walker_for(made, model), random()
    walker.scout(y.repeat(1000, 1), stream, lambda: None)
    starts = (y + y.new_tensor([[move, 0] for move in moves])).repeat(PATHS, 1, 1)
    split = walker(starts, 1, stream, lambda: None).ends[..., 0]
    walker.guides = replace(walker.guides, splitting=None)
    assert_tamed(walker(starts, 1, stream, lambda: None).ends[..., 0], split, missing)
    assert len(moves) == 1 or split.diff().std() < split.std()


def test_usual_states_and_crowded_batches_are_not_split():
    states = random().normal(4000, 3)
    splitting, whole = Splitting(states), torch.ones(4000)
    assert splitting.is_due(states, whole, 4000).double().mean() < 0.03
    assert splitting.is_due(states + 20, whole, 4000).all()
    assert not splitting.is_due(states + 20, whole, 4000 // CROWDED).any()
