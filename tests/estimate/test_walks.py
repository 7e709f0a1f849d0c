"""Each walk on a model that is the exact solution plus a known error."""

import math
from dataclasses import replace

import pytest
import torch

from martnet_cli.estimate.clock import clock_for
from martnet_cli.estimate.effort import Effort
from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.estimate.straying import Straying
from martnet_cli.estimate.walk import SUDDEN, Guides, Resolution, Walk
from martnet_cli.formulas.syntax import total, written
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.errors import error_field
from martnet_cli.networks.build import build_model
from martnet_cli.networks.description import Description
from martnet_cli.refining.walkers import walker_for
from tests.helpers import BOX, built_in, method, problem, random

ERROR = "0.01*(cos(x[0] + 2*x[1]) + x[1]^2)"
IN_TIME = {"dim": 2, "time": {"end": 0.5}, "initial": "u = x[0]"}
SPACE = {"domain": {"shape": "space"}, "boundary": None, "region": BOX}
ROBIN = [{"part": "x0_low", "condition": "u = x[0]"}, "dn(u) + u = n[0] + x[0]"]
KINK = "where(x[0] < 0, 3*x[0], x[0])"
CASES = {
    "Dirichlet": ({"boundary": "u = x[0]"}, "x[0]"),
    "a drift and a rate": (
        {"equation": "laplace(u) + grad(u)[0] - 2*u = 1 - 2*x[0]", "boundary": "u = x[0]"}, "x[0]",
    ),
    "Robin": ({"dim": 2, "domain": BOX, "boundary": ROBIN}, "x[0]"),
    "an interface": (
        {
            "dim": 2, "domain": BOX, "equation": "div(where(x[0] < 0, 1, 3)*grad(u)) = 0",
            "boundary": f"u = {KINK}",
        },
        KINK,
    ),
    "nonlinear": ({"equation": "laplace(u) - u^3 = -x[0]^3", "boundary": "u = x[0]"}, "x[0]"),
    "time": (IN_TIME | {"equation": "dt(u) = laplace(u)", "boundary": "u = x[0]"}, "x[0]"),
    "time in space": (IN_TIME | SPACE | {"equation": "dt(u) = laplace(u) - u + x[0]"}, "x[0]"),
}  # fmt: skip


def of_formula(made, text):
    description = Description(made)
    description.trees["u"] = total([description.number("shift"), written(text)])
    return build_model(made.time.domain if made.time else made.domain, description.spec(), random())


def planted(name):
    """The problem, the model, three points, and the error there."""
    changes, exact = CASES[name]
    made, error = problem(**changes), ERROR + "*(1 + sin(4*t))" * ("time" in changes)
    error += " + 0.01*abs(x[0])" * (exact == KINK)
    y = 0.6 * random().uniform(3, made.dim) - 0.3
    y = made.time.at(y, made.time.length) if made.time else y
    return (
        made,
        of_formula(made, f"{exact} + {error}"),
        y,
        of_formula(made, error).evaluate(y)[:, 0],
    )


def assert_mean(samples, expected):
    """Within four standard errors and the steps' bias, which together are under a fifth of it."""
    allowed = 4 * samples.std(1) / samples.shape[1] ** 0.5 + 0.04 * expected.abs()
    assert ((samples.mean(1) - expected).abs() < allowed).all()
    assert (allowed < 0.2 * expected.abs()).all()


@pytest.mark.parametrize("name", CASES)
def test_the_estimates_paths_find_a_planted_error(name):
    made, model, y, error = planted(name)
    assert_mean(error_field(made, model, Effort(1, 1), random()).samples(y, 3000), error)


@pytest.mark.parametrize("name", CASES)
def test_so_do_those_that_refine(name):
    made, model, y, error = planted(name)
    starts = y.repeat_interleave(3000, 0)[:, None]
    ends, _ = walker_for(made, model)(starts, 1, random(), lambda: None)
    assert_mean(-ends.mean(2).view(len(y), -1), error)


@pytest.mark.parametrize("name", ["a drift and a rate", "time"])
def test_the_mean_square_is_that_of_the_planted_error(name):
    made, model, _, _ = planted(name)
    found = error_field(made, model, Effort(256, 16, scouts=512), random()).measure()
    x = made.region.uniform(4096, random())
    y = made.time.at(x, made.time.length) if made.time else x
    true = float((model.evaluate(y)[:, 0] - x[:, 0]).square().mean().sqrt())
    assert found.rms == pytest.approx(true, rel=0.15)


def test_sums_that_overflow_give_no_estimate():
    made = problem(**CASES["Dirichlet"][0])
    field = error_field(made, of_formula(made, "1e160*x[0]^2"), Effort(8, 8), random())
    with pytest.raises(NoEstimateError, match="overflow"):
        field.measure()


def test_a_residual_that_has_no_value_gives_no_estimate():
    made = problem(**CASES["Dirichlet"][0])
    field = error_field(made, of_formula(made, "sqrt(x[0] + 0.5)"), Effort(8, 8), random())
    with pytest.raises(NoEstimateError, match="not finite"):
        field.measure()


def test_a_geometric_mean_of_prices_can_be_refined():
    """It has no value where a long step takes a price below 0."""
    made = problem(
        dim=2, time={"end": 1}, terminal="u = sqrt(prod(x))",
        equation="dt(u) + dot((0.45*x)^2, diag(hessian(u)))/2 = 0",
        **SPACE | {"region": {"shape": "box", "low": 0.9, "high": 1.1}},
    )  # fmt: skip
    y = made.time.at(torch.ones(20_000, 2).double(), 1.0)
    walker = walker_for(made, of_formula(made, "sqrt(prod(x))"))
    walker.scout(y, random(), lambda: None)
    coarse, fine = (walker(y[:, None], level, random(), lambda: None).ends for level in (0, 1))
    assert coarse.isfinite().all()
    assert fine.mean() == pytest.approx(math.exp(-(0.45**2) / 4) - 1, rel=0.03)


def test_paths_that_stray_are_weighed_back():
    """They reach the tails many times as often, and still give Gaussian moments."""
    straying, stream, count = Straying(2), random(), 200_000
    states, noise = straying.begin(count, stream), torch.zeros(count, 2).double()
    for step in torch.arange(8).double():
        normals = stream.normal(count, 2)
        weights = straying.push(states, normals, step[None] / 8, (step[None] + 1) / 8)
        noise += normals / 8**0.5
    moments = [float((weights * noise[:, 0] ** power).mean()) for power in (0, 2, 4)]
    assert moments == pytest.approx([1, 1, 3], rel=0.015)
    assert (noise[:, 0] > 4).double().mean() > 50 * 3.2e-5


def test_a_long_step_that_lands_on_a_seam_counts_for_little():
    built = method(built_in("patches4d"))
    made, model = built.problem, built.model
    clock, resolution = clock_for(made, model), Resolution(2, 1.0, made.dim, 1, 10_000)
    starts = made.region.radial(2000, random())[:, None]
    walk = Walk(
        Defect(made, model), clock, replace(resolution, cutoff=0.5), Guides(), starts, random()
    )
    looks, _ = walk.keeping_looks().run().looks()
    own_step = clock.slowing(looks.y) * clock.longest / resolution.steps
    assert (looks.time <= 1.001 * SUDDEN * own_step).all()
    assert (looks.pace > 2 * SUDDEN * clock.slowing(looks.y) * clock.longest / clock.span).any()
