import math

import numpy as np
import pytest

from martnet_cli import InputError, load, solve
from tests.helpers import BOX, TINY, same_weights, spec, summary_of

QUICK = ["method.walkers=1024", "trainer.steps=0", "network.cross_features=100"]


def in_space(dim, equation, **more):
    return {"dim": dim, "domain": {"shape": "space"}, "equation": equation, **more}


UNIT = {"shape": "box", "low": 0, "high": 1}
ROBIN = [
    {"part": "x0_low", "condition": "u = 0"},
    {"part": "x1_high", "condition": "dn(u) + u = 0"},
    "dn(u) = 0",
]
CASES = {
    "far away and anisotropic": (
        in_space(2, "-laplace(u) + sum([1e-4, 900]*(x - [500, -40])^2)*u = lam*u"),
        [30.01],
    ),
    # Hioe and Montroll, J. Math. Phys. 16 (1975).
    "quartic": (
        in_space(1, "-laplace(u) + x[0]^4*u = lam*u", eigenpairs=2),
        [1.06036209, 3.79967303],
    ),
    "a deeper well further off": (
        in_space(1, "-laplace(u) + min(x[0]^2, (x[0] - 30)^2 - 5)*u = lam*u"),
        [-4],
    ),
    "fokker-planck, nonlinear drift": (
        in_space(1, "-laplace(u) - dot(x^3 + x, grad(u)) - sum(3*x^2)*u = lam*u"),
        [1],
    ),
    "rotating drift": (
        in_space(2, "-laplace(u) - dot([x[0] + 3*x[1], 2*x[1] - x[0]], grad(u)) = lam*u"),
        [3],
    ),
    "convection": (
        spec(dim=2, domain=UNIT, equation="-laplace(u) + 6*sum(grad(u)) = lam*u"),
        [18 + 2 * math.pi**2],
    ),
    "weighted ball": (spec(equation="-laplace(u) = 4*lam*u"), [math.pi**2 / 4]),
    "mixed conditions": (
        spec(dim=2, domain=UNIT, equation="-laplace(u) = lam*u", boundary=ROBIN),
        [math.pi**2 / 4 + 0.8603335890**2],  # k tan k = 1
    ),
}


@pytest.mark.parametrize(("given", "expected"), CASES.values(), ids=CASES)
def test_eigenvalues(given, expected):
    summary = summary_of(given, *QUICK)
    assert summary["converged"]
    assert summary["eigenvalues"] == pytest.approx(expected, abs=2e-6)
    errors = np.abs(np.subtract(summary["eigenvalues"], expected))
    assert (errors < 3 * np.array(summary["eigenvalue_uncertainties"]) + 1e-7).all()


@pytest.mark.parametrize("a", [0.3, 3])
@pytest.mark.slow
def test_fokker_planck_and_its_logarithm(a):
    solution = solve("fokker_planck5d", [*QUICK, "problem.dim=30", f"problem.parameters.a={a}"])
    assert solution.eigenvalues == pytest.approx([30], abs=1e-8)
    far = np.full(30, 20.0)
    assert solution(far) == 0
    assert solution.log(far) == pytest.approx(-a * 12_000)
    assert solution(np.zeros(30)) == pytest.approx(1)


def test_a_potential_that_overflows_far_away_is_solved():
    morse = in_space(1, "-laplace(u) + 400*(1 - exp(-x[0]))^2*u = lam*u")
    summary = summary_of(morse, *QUICK, "network.separation=false")
    assert summary["eigenvalues"] == pytest.approx([400**0.5 - 1 / 4], abs=1e-5)


def test_the_torus():
    assert summary_of("schrodinger_torus10d", *QUICK)["errors"]["eigenvalue_abs"][0] < 4e-10


def test_equal_eigenvalues_get_orthogonal_functions(modes_run):
    solution = load(modes_run)
    assert solution.eigenvalues == pytest.approx(math.pi**2 * np.array([2, 5, 5, 8]), rel=1e-6)
    grid = (np.arange(40) + 0.5) / 40
    values = solution(np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2))
    np.testing.assert_allclose(4 * values.T @ values / 1600, np.eye(4), atol=0.12)


@pytest.mark.slow
def test_gradient_steps_alone_find_two_modes():
    given = spec(dim=2, domain=BOX, equation="-laplace(u) = lam*u", eigenpairs=2)
    summary = summary_of(
        given, *QUICK, "method.head_solve=false", "trainer.steps=250", "network.degree=4"
    )
    assert summary["eigenvalues"] == pytest.approx([math.pi**2 / 2, 5 * math.pi**2 / 4], rel=2e-3)


@pytest.mark.slow
def test_an_untrained_run_says_that_it_has_not_converged():
    given = in_space(1, "-laplace(u) + (x[0]^4 - 5*x[0]^2)*u = lam*u")
    summary = summary_of(given, *QUICK, "method.head_solve=false")
    assert summary["converged"] is False
    assert "has not converged" in summary["warnings"][0]


@pytest.mark.parametrize(
    "operator", ["0*u", "-dot(x, x)*u", "x[0]*u", "dot(x, grad(u))", "(dot(x, x) + x[0]^3/4)*u"]
)
def test_no_decaying_ground_state(operator):
    with pytest.raises(InputError, match="no ground state that decays"):
        solve(in_space(2, f"-laplace(u) + {operator} = lam*u"))


def test_excited_states_need_a_self_adjoint_operator():
    with pytest.raises(InputError, match="self-adjoint"):
        solve("fokker_planck5d", ["problem.eigenpairs=2"])


@pytest.mark.slow
def test_exact_values_are_never_seen():
    given = in_space(2, "-laplace(u) + sum(x^4)*u = lam*u")
    words = [*TINY, "method.walkers=256", "trainer.steps=5"]
    told = given | {"exact": "exp(-dot(x, x))", "exact_eigenvalues": [9]}
    assert same_weights(solve(given, words).folder, solve(told, words).folder)
