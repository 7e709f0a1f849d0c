"""Each condition's residual on a known solution, and its derivatives by the weights."""

import pytest
import torch

from martnet_cli.jets.autograd import differentiate
from martnet_cli.jets.jet import as_jet
from martnet_cli.jets.noise import jet_of
from martnet_cli.methods.conditional import rows
from martnet_cli.methods.conditional.timed.states import fresh_paths
from martnet_cli.networks.applied import Applied, values_alone
from tests.helpers import BOX, TINY, assert_jacobian, method, of_kind, problem, random, shaken

# u = x0 where the conductivity is 4, and 4*x0 where it is 1, plus a part that has no kink.
KNOWN = "where(x[0] < 0, x[0], 4*x[0]) + x[1]^2"
LAYERED = {
    "dim": 2,
    "domain": BOX,
    "parameters": {"k": "where(x[0] < 0, 4, 1)"},
    "equation": f"div(k*grad(u)) - u^3 = 2*k - ({KNOWN})^3",
    "boundary": [
        {"part": "x1_low", "condition": f"dn(u) + 3*u = 2 + 3*({KNOWN})"},
        {"part": "x1_high", "condition": "dn(u) = 2"},
        f"u = {KNOWN}",
    ],
    "exact": KNOWN,
}
PROBLEMS = {
    "layered": lambda: problem(**LAYERED),
    "a factor and a gradient": lambda: of_kind("steady", "laplace(u) - dot(grad(u), grad(u))"),
    "gates alone": lambda: of_kind("steady", domain=BOX),
    "an obstacle": lambda: of_kind("time", obstacle="u >= x[0] - 1"),
}


def training_rows(built):
    places, made, count = built.places, built.problem, 12
    if made.time:
        x = places.on_paths(fresh_paths(made, None, 32, random()), count, random())
    else:
        x = made.region.uniform(count, random())
    found = {"residual": rows.state_rows(places, x)}
    for surface in places.trained_surfaces:
        found[surface.name] = rows.surface_rows(places, surface, surface.draw(count, random()))
    return found


def applied(function, x, generator):
    if generator is None:
        return values_alone(function(x))
    jet = as_jet(jet_of(function, x, generator))
    return Applied(jet.value, jet.Lf, lambda: differentiate(function, x)[1])


def test_a_solution_meets_every_condition_and_another_function_meets_none():
    made = problem(**LAYERED)
    found = training_rows(method(made, *TINY))
    assert set(found) == {"residual", "boundary", "flux", "interface"}

    def wrong(x):
        return made.exact.scalar(x) + (x[:, 0] + x[:, 1]).exp()

    for condition in (group.condition for group in found.values()):
        right, missed = (
            condition.residual(*(applied(u, *operator) for operator in condition.operators()))
            for u in (made.exact.scalar, wrong)
        )
        assert right.abs().max() < 1e-7 < 0.01 < missed.abs().mean()


@pytest.mark.parametrize("name", PROBLEMS)
def test_training_and_measuring_see_the_same_residuals_and_their_derivatives(name, monkeypatch):
    monkeypatch.setattr(rows, "PRECISION", torch.float64)
    built = method(PROBLEMS[name](), *TINY)
    model, network = shaken(built.model), built.model.network
    if network.gated_only:
        network.head.data.zero_()
        network.axis.data.zero_()
    for group in training_rows(built).values():
        condition = group.condition
        before = condition.of_model(model)
        torch.testing.assert_close(group(), group.weight * before)
        assert_jacobian(group)

        matrix, residual = condition.linearised(model, None, "all")
        torch.testing.assert_close(residual, before)
        change = 1e-9 * random("change").normal(*network.correction.shape)
        network.correct(change)
        expected = condition.of_model(model) - before
        network.correct(None)
        assert (matrix @ change[:, 0] - expected).norm() < 1e-3 * expected.norm()
