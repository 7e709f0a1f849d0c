import math

import pytest
import torch

from martnet_cli import solve
from martnet_cli.jets.sketch import draw_frame
from martnet_cli.methods.conditional.branches import branch_image
from tests.helpers import (
    BALL,
    BOX,
    PLAIN,
    TINY,
    built_in,
    method,
    problem,
    random,
    same_weights,
    shaken,
    spec,
    summary_of,
)


def test_the_branches_residual_of_an_exact_solution_falls_as_dt():
    made = built_in("varying_medium10d")
    x = made.region.uniform(200, random()).requires_grad_()
    u = made.exact.scalar(x)
    at = made.equation.at(x.detach())
    right = made.equation.integrand(at, u, torch.autograd.grad(u.sum(), x)[0]).detach()
    frame = draw_frame(10, 10, random())
    sizes = [
        (branch_image(made.exact.scalar, at.x, at.generator, frame, dt) - right).norm().item()
        for dt in (1e-2, 1e-3, 1e-4)
    ]
    assert [math.log10(sizes[i] / sizes[i + 1]) for i in (0, 1)] == pytest.approx([1, 1], abs=0.05)


@pytest.mark.parametrize("dt", [0, 1e-6])
def test_the_gradient_equals_a_plain_loop_over_branches(dt):
    made = problem(domain=BOX, equation="laplace(u) - u^3 = x[0]", boundary="u = x[1]")
    built = method(made, *TINY, "method.states=4", "method.boundary_points=3", f"method.dt={dt}")
    model, batch, scales = shaken(built.model), built.training.batch(0), built.scales
    weights = built.parameters()
    found = torch.autograd.grad(built.training.loss(batch, built.training.frames(0))[0], weights)

    loss, h = 0, 1e-3
    for x in batch.rows["residual"].x:
        u = model(x[None])[0, 0]
        branches = [model((x + s * h * e)[None]).item() for e in torch.eye(3) for s in (1, -1)]
        drift = (sum(branches) / 6 - u.item()) / (h * h / 3)
        residual = drift - (u.item() ** 3 + x[0].item()) / 2
        loss = loss - 2 * scales.time * residual * u / 4
    for x in batch.rows["boundary"].x:
        loss = loss + 100 * (model(x[None])[0, 0] - x[1]) ** 2 / 3
    expected = torch.autograd.grad(loss / scales.scale**2, weights)
    torch.testing.assert_close(found, expected, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("name", ["conditional", "paper"])
def test_weights_follow_from_the_seed_and_never_from_exact(name):
    given = spec(equation="laplace(u) - u = sin(3*x[0])", boundary="u = x[1]")
    words = [*TINY, f"method={name}", "trainer.steps=12"]
    plain = solve(given, words).folder
    assert same_weights(plain, solve(given | {"exact": "7 + x[2]"}, words).folder)
    assert not same_weights(plain, solve(given, [*words, "seed=1"]).folder)


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("pbe20d", 4e-10),
        ("pbe_nonlinear10d", 1e-10),
        ("committor10d", 2e-6),
        ("insulated_plate2d", 2e-8),
    ],
)
def test_the_head_solve_ends_a_problem_that_it_can_represent(name, most):
    summary = summary_of(name, "sampler.paths=6000", "network.cross_features=300")
    assert (summary["steps"], summary["stopped_by"]) == (0, "tolerance")
    assert summary["errors"]["centered_l2"] < most
    assert summary["warnings"] == []


COUPLED = {"dim": 4, "manufactured": True, "exact": "exp(x[0]*x[1]/2) + 1/(3 + x[2] - x[3])"}
BODY_ALONE = ["method.head_solve=false", "trainer.steps=500", "sampler.paths=3000", *PLAIN]


@pytest.mark.parametrize(
    ("changes", "words", "most"),
    [
        ({"domain": BOX, "equation": "laplace(u) - sinh(u) = 0"}, [], 0.05),
        ({"domain": BOX}, ["network=mlp", "network.widths=[32,32]"], 0.07),
        ({"equation": "laplace(u) - u = 0", "boundary": "dn(u) = 0"}, [], 0.06),
        ({"equation": "laplace(u) - dot(grad(u), grad(u)) = 0"}, ["method.directions=2"], 0.15),
        ({"equation": "laplace(u) + 20*u = 0"}, [], 0.03),
    ],
    ids=["dirichlet", "mlp", "neumann", "gradient", "indefinite"],
)
@pytest.mark.slow
def test_gradient_steps_alone_solve_coupled_problems(changes, words, most):
    summary = summary_of(spec(**COUPLED | changes), *BODY_ALONE, "network.widths=[32,16]", *words)
    assert summary["errors"]["centered_l2"] < most


@pytest.mark.slow
def test_position_and_units_do_not_matter():
    errors = []
    for center, size, level, unit in [(0, 1, 0, 1), (1e6, 1e-2, 3e8, 1e4)]:
        given = spec(
            domain=BALL | {"center": center, "radius": size}, manufactured=True,
            parameters={"y": f"(x - {center})/{size}"}, exact=f"{level} + {unit}*exp(y[0]*y[1])",
        )  # fmt: skip
        errors.append(summary_of(given, *BODY_ALONE, "trainer.steps=150")["errors"]["centered_l2"])
    assert errors[1] < 2 * errors[0] < 0.2


def test_a_pure_neumann_problem_has_mean_zero_and_says_so():
    solution = solve(
        spec(equation="laplace(u) = 6", boundary="dn(u) = 2"), ["trainer.figures=false"]
    )
    assert solution([[0, 0, 0], [1, 0, 0]]) == pytest.approx([-0.6, 0.4], abs=6e-4)
    assert "mean zero" in solution.summary["notes"][-1]


def test_a_re_entrant_corner_does_not_spoil_the_solution():
    singular = "norm(x)^(2/3)*cos(2/3*atan2(x[1] - x[0], -x[0] - x[1]))"
    notched = {"shape": "difference", "of": [BOX, {"shape": "box", "low": 0, "high": 2}]}
    given = spec(dim=2, domain=notched, boundary=f"u = {singular}", exact=singular)
    assert summary_of(given, "trainer.steps=0", "sampler.paths=4000")["errors"]["rel_l2"] < 3e-7


def test_a_boundary_value_problem_on_a_torus():
    given = {
        "dim": 2, "domain": {"shape": "torus", "low": 0, "high": "2*pi"},
        "equation": "-laplace(u) + u = 6*sin(x[0] + 2*x[1])",
    }  # fmt: skip
    solution = solve(given, ["trainer.figures=false", "network.degree=8"])
    assert solution([[1, 2], [1 + 20 * math.pi, 2]]) == pytest.approx([math.sin(5)] * 2, abs=1e-6)
