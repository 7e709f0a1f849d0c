"""How a GPU makes large sets of paths, on a simulated one."""

from dataclasses import replace

import pytest
import torch

from martnet_cli.base.random import DeviceRandom
from martnet_cli.cli.composing import compose_job
from martnet_cli.paths import plan as plans
from martnet_cli.paths.ahead import simulate_ahead
from martnet_cli.paths.paths import FIELDS, Paths, simulate
from martnet_cli.paths.step import Stepper
from martnet_cli.problem.problem import Problem
from tests.helpers import CPU, NOTCHED, spec
from tests.simulated_gpu import GPU, simulated_gpu


@pytest.fixture(autouse=True)
def _gpu():
    with simulated_gpu():
        yield


def planned(device, **changes):
    made = Problem(spec(dim=2, domain=NOTCHED), device)
    sampler = compose_job(["sampler.paths=250"], own_problem=True).settings.sampler
    return made, replace(plans.make_plan(made, sampler), **changes)


def test_a_small_set_is_the_same_on_every_device():
    made = [planned(device, piece=100) for device in (CPU, GPU)]
    on_cpu, on_gpu = (Paths.join(list(plan.generate_pieces(own))) for own, plan in made)
    assert torch.equal(on_gpu.offsets.cpu(), on_cpu.offsets)


def test_a_large_set_is_made_at_once_and_cut_into_pieces(monkeypatch):
    monkeypatch.setattr(plans, "PORTABLE_BYTES", 0)
    made, plan = planned(GPU, piece=100)
    pieces, whole = list(plan.generate_pieces(made)), plan.generate(made, 250, 0)
    assert [len(piece) for piece in pieces] == [100, 100, 50]
    assert all(len(piece.offsets) == piece.length.sum() for piece in pieces)
    joined = Paths.join(pieces)
    assert all(torch.equal(getattr(joined, name), getattr(whole, name)) for name in FIELDS)


@pytest.mark.parametrize(
    ("changes", "steps"),
    [
        ({}, 200),
        ({}, 7),
        ({"equation": "(1.2 + x[0])*laplace(u) - 3*dot(sqrt(1 + x), grad(u)) = 1"}, 200),
        ({"domain": {"shape": "box", "low": -1, "high": 1, "periodic": [0]}}, 200),
    ],
    ids=["notched", "cut short", "no coefficients outside", "periodic"],
)
def test_looking_ahead_gives_the_law_of_single_steps(changes, steps):
    made, count = Problem(spec(dim=2, domain=NOTCHED) | changes, GPU), 6000
    x, outcomes = made.domain.center.new_full([count, 2], -0.3), []
    for run in (simulate, simulate_ahead):
        stepper = Stepper(made, 0.03, DeviceRandom(GPU, run.__name__))
        paths = run(x, stepper, made.equation.generator, steps, x[:, 0].long())
        is_end = torch.isin(torch.arange(len(paths.face), device=GPU), paths.last[paths.exited])
        assert torch.equal(paths.face >= 0, is_end)
        assert made.domain.inside(paths.x()[~is_end]).all()
        assert (paths.length[~paths.exited] == steps + 1).all()
        ends, taken = paths.x(paths.last), paths.length - 2 + paths.last_fraction
        outcomes.append(torch.column_stack([taken, taken**2, paths.exited, ends, ends**2]))
    single, ahead = outcomes
    error = ((single.var(0) + ahead.var(0)) / count).sqrt()
    assert ((single.mean(0) - ahead.mean(0)).abs() <= 4 * error).all()
