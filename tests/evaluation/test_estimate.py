import numpy as np
import pytest
import torch

from martnet_cli.estimate.effort import Effort
from martnet_cli.estimate.field import ErrorField
from martnet_cli.estimate.importance import ImportanceSampler
from martnet_cli.evaluation import estimate
from martnet_cli.evaluation.estimate import estimate_error
from martnet_cli.evaluation.exact import Errors, FieldErrors
from martnet_cli.methods.conditional.errors import error_field
from martnet_cli.methods.conditional.timed.on_line import _within
from tests.helpers import BOX, PLAIN, built_in, method, of_kind, problem, random, shaken

EFFORT = Effort(points=64, repeats=48, steps=16, looks=6, cutoff=0.05, most_steps=3000)
MADE = {"manufactured": True, "exact": "1 + sin(x[0]) + x[1]*x[2]"}
CASES = {
    "dirichlet": {"domain": BOX},
    "built in": {"exact": "(1 - dot(x, x))*(1 + x[0])"},
    "screened": {"equation": "laplace(u) - 400*u = 0"},
    "nonlinear": {"equation": "laplace(u) - u^3 - dot(grad(u), grad(u)) = 0"},
    "robin": {"boundary": "dn(u) + 2*u = 0"},
    "neumann": {"equation": "laplace(u) - u = 0", "boundary": "dn(u) = 0"},
    "floating": {"domain": BOX, "boundary": "dn(u) = 0"},
}


def spoiled(made, size):
    built = method(made, "network.degree=8", "network.widths=[8,4]", "sampler.paths=4000", *PLAIN)
    built.review(0, last=False)
    return shaken(built.model, size)


@pytest.mark.parametrize("changes", CASES.values(), ids=CASES)
def test_the_estimate_is_near_the_true_error(changes):
    made = problem(**MADE | changes)
    model = spoiled(made, 0.002)
    true = Errors(made, model, 4096)([])["rel_l2"]
    assert true > 1e-4
    assert estimate_error(made, model, EFFORT, 0)["error_estimate"] == pytest.approx(true, rel=0.35)


@pytest.mark.parametrize(
    "kind", [{}, {"equation": "dt(u) = laplace(u)", "time": {"end": 0.1}, "initial": "u = 0"}]
)
@pytest.mark.parametrize("is_lost", [False, True])
def test_an_error_that_is_lost_in_the_noise_gets_a_note(kind, is_lost, monkeypatch):
    """Sums that cancel at each point are all noise. The model's own show its error."""
    made, real = problem(**MADE | kind), ErrorField.samples

    def cancelling(self, points, repeats):
        sums = real(self, points, repeats)
        return sums - sums.mean(1, keepdim=True)

    if is_lost:
        monkeypatch.setattr(ErrorField, "samples", cancelling)
    notes = estimate_error(made, spoiled(made, 0.002), EFFORT, 0)["notes"]
    assert any("lost in the noise" in note for note in notes) == is_lost


def test_a_poor_answer_gets_a_warning():
    made = problem(**MADE)
    assert "poor" in estimate_error(made, spoiled(made, 0.1), EFFORT, 0)["warnings"][0]


def test_the_errors_own_equation_is_solved_where_paths_fail():
    made = problem(**MADE, equation="laplace(u) + 15*u = 0")
    model = spoiled(made, 0.002)
    found = estimate_error(made, model, EFFORT, 0)
    assert found["error_estimate"] == pytest.approx(
        Errors(made, model, 4096)([])["rel_l2"], rel=0.2
    )
    assert "no finite variance" in found["notes"][0]


@pytest.mark.parametrize(
    ("changes", "size", "verdict"),
    [
        ({"equation": "laplace(u) + 15*u = 0", "exact": "1 + x[0]"}, 0, "probably accurate"),
        ({"equation": "laplace(u) + 15*u = 0", "exact": "sin(60*x[0]*x[1]*x[2])"}, 0, "poor"),
        ({"equation": "laplace(u) - sin(u) = 0"}, 2, "poor"),
    ],
)
def test_without_a_number_there_is_a_graded_verdict(changes, size, verdict, monkeypatch):
    monkeypatch.setattr(estimate, "EXPLAINED", 0)
    made = problem(**MADE | changes)
    found = estimate_error(made, spoiled(made, size), EFFORT, 0)
    assert (found["error_estimate"], found["verdict"]) == (None, verdict)
    assert bool(found["warnings"]) == (verdict == "poor")


def test_the_estimate_holds_where_the_diffusion_varies_a_thousandfold():
    made = problem(**MADE, domain=BOX, equation="div(exp(3.5*x[0])*grad(u)) = 0")
    model = spoiled(made, 0.002)
    true = Errors(made, model, 4096)([])["rel_l2"]
    assert estimate_error(made, model, EFFORT, 0)["error_estimate"] == pytest.approx(true, rel=0.35)


def test_a_constant_scores_one_on_the_centered_error():
    errors = FieldErrors(built_in("pbe100d"), 4096)
    assert errors([0 * e + e.mean() for e in errors.exact])["centered_l2"] == pytest.approx(1)
    assert errors([0 * e + e.mean() for e in errors.exact])["rel_l2"] < 1e-3
    assert errors([1.01 * e for e in errors.exact])["rel_l2_radial"] == pytest.approx(0.01)


def test_an_importance_sampler_finds_where_a_residual_gathers():
    made = problem(dim=5)
    x, pace = made.region.uniform(20_000, random()), torch.ones(20_000).double()
    sizes = (12 * x.sum(1)).exp() * random("noise").uniform(len(x))
    chances = ImportanceSampler(made, x[:10_000], pace[:10_000], sizes[:10_000], random())(x, pace)[
        10_000:
    ]
    looked_at_evenly, weighed = sizes[10_000:].square(), sizes[10_000:].square() / chances
    assert weighed.mean() * chances.mean() < looked_at_evenly.mean() / 20


@pytest.mark.parametrize("side", [1, -1])
def test_the_error_on_a_line_keeps_to_its_obstacle(side):
    """-e'' = 8 with e = 0 at the ends, under the limit 1/4, touches it from 1/4 to 3/4."""
    x = np.linspace(0, 1, 41)
    bands = np.array([[0, 0, *[-1] * 39], [1, *[2] * 39, 1], [*[-1] * 39, 0, 0]], dtype=float)
    known = side * 8 * np.pad(np.full(39, x[1] ** 2), 1)
    found = side * _within(bands, known, side, np.full(41, side / 4))
    np.testing.assert_allclose(found, 0.25 - 4 * (np.abs(x - 0.5) - 0.25).clip(0) ** 2, atol=1e-12)


@pytest.mark.parametrize(
    ("scale", "crowd", "batches"), [("1", 6, 1), ("outer(cosh(x/9), cosh(x/9))", 2, 4)]
)
def test_paths_with_a_matrix_at_each_state_are_fewer_and_in_smaller_batches(scale, crowd, batches):
    operator = f"sum({scale}*(1 + eye(d))*hessian(u))"
    made = of_kind("time", operator, dim=12, domain={"shape": "space"}, boundary=None, region=BOX)
    field = error_field(made, method(made).model, Effort(1, 1), random())
    assert (field.crowd, len(field.batches(torch.zeros(25_000, 13)))) == (crowd, batches)
