"""Two gloo ranks over loopback. This file is also the program that they run."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from martnet_cli.base.team import Team, joined
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.methods.conditional.rows import state_rows, surface_rows
from martnet_cli.methods.paper.increments import Stretches
from martnet_cli.paths.paths import Paths
from tests.helpers import BOX, CPU, TINY, method, problem, shaken, summary, torchrun

WORDS = {
    "conditional": [*TINY, "method.states=16", "method.boundary_points=16"],
    "paper": [
        *TINY,
        "method=paper",
        "method.batch=20",
        "loss.feynman_kac=0",
        "loss.boundary=0",
        "loss.martingale_power=0.375",
    ],
}


def build(name, team):
    made = problem(domain=BOX, equation="laplace(u) - u = x[0]", boundary="u = x[1]")
    built = method(made, *WORDS[name], team=team)
    shaken(built.model)
    return built


def gradient(built):
    built.backward(0)
    built.team.average_gradients(built.parameters())
    return torch.cat([weight.grad.flatten() for weight in built.parameters()])


def batches_of(built):
    return getattr(built, "epochs", None) or built.training


def alone(name, rank):
    """What a rank draws, in a process that has no partner."""
    built = build(name, Team(rank, 1))
    return built, batches_of(built).batch(0)


def on_the_joint_batch(name):
    (one, a), (two, b) = alone(name, 0), alone(name, 1)
    made = one.problem
    if name == "paper":
        pools = [built.source.pool(0) for built in (one, two)]
        assert not torch.equal(pools[0].length, pools[1].length)
        first = torch.cat([a[0].first, b[0].first + len(pools[0].offsets)])
        joint = Stretches(first, torch.cat([a[0].steps, b[0].steps]), None), 40
        one.source = SimpleNamespace(plan=one.source.plan, pool=lambda _: Paths.join(pools))
    else:
        assert not torch.equal(a.rows["residual"].x, b.rows["residual"].x)
        x, edge = (torch.cat([a.rows[term].x, b.rows[term].x]) for term in a.rows)
        points = BoundaryPoints(edge, edge, made.domain.gaps(edge).argmin(1))
        on_walls = surface_rows(one.places, one.places.surfaces[0], points)
        rows = {"residual": state_rows(one.places, x), "boundary": on_walls}
        joint = replace(a, rows=rows)
    batches_of(one).batch = lambda _: joint
    return gradient(one)


@pytest.mark.slow
def test_two_ranks_have_the_gradient_of_the_joint_batch():
    torchrun(__file__)
    for name in WORDS:
        found, expected = torch.load(f"{name}.pt"), on_the_joint_batch(name)
        assert (found - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.slow
def test_one_run_spans_two_ranks():
    output = torchrun("-m", "martnet_cli", "train", "problem=sine2d", *TINY, "trainer.steps=10")
    (folder,) = Path("outputs/sine2d").iterdir()
    assert output.count("finished in") == 1
    assert (summary(folder)["processes"], summary(folder)["steps"]) == (2, 10)
    assert (folder / "paths.h5").read_bytes() != (folder / "paths.rank1.h5").read_bytes()


@pytest.mark.slow
def test_two_ranks_train_one_shaped_model():
    words = ["problem=hot_side2d", "network.separation=false", "trainer.figures=false"]
    torchrun("-m", "martnet_cli", "train", *words, "trainer.steps=150", "hydra.run.dir=run")
    assert summary("run")["error_estimate"] < 1e-3


if __name__ == "__main__":
    with joined(CPU) as ranks:
        for method_name in WORDS:
            shared = gradient(build(method_name, ranks))
            if ranks.leads:
                torch.save(shared, f"{method_name}.pt")
