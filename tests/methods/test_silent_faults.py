"""Plain problems that a careless model gets wrong, or fails on."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erfc

from martnet_cli import solve
from martnet_cli.evaluation.checks import check_problem
from martnet_cli.evaluation.verdict import Estimate, verdict
from martnet_cli.methods.conditional.separation.skeleton import Skeleton
from martnet_cli.problem.events import find_events, oscillation_steps
from martnet_cli.structure.scaling import find_scales
from martnet_cli.structure.separation import Axes
from martnet_cli.structure.spots import find_spots
from tests.helpers import BOX, TINY, problem, random, spec, summary_of

SLOW = pytest.mark.slow
UNIT = {"shape": "box", "low": 0, "high": 1}
SPACE = {"domain": {"shape": "space"}, "boundary": None}


@pytest.mark.parametrize(("half", "depth"), [(0.2, 2100.0), (0.3137, 400.0)])
def test_the_states_of_a_square_well_are_right_and_are_judged(half, depth):
    def rates(level):
        return math.sqrt(level), math.sqrt(depth - level)

    def mismatch(level):
        k, q = rates(level)
        return k * math.tan(k * half) - q / math.tanh(q * (1 - half))

    level = brentq(mismatch, 1e-9, (math.pi / 2 / half) ** 2 - 1e-9, xtol=1e-13)
    (k, q), x = rates(level), np.linspace(-0.99, 0.99, 199)
    tail = math.cos(k * half) * np.sinh(q * (1 - abs(x))) / math.sinh(q * (1 - half))
    equation = f"-laplace(u) + where(abs(x[0]) < {half}, 0, {depth})*u = lam*u"
    solution = solve(spec(dim=1, domain=BOX, equation=equation, eigenpairs=4))
    assert solution.eigenvalues[0] == pytest.approx(level, rel=1e-8)
    state = np.where(abs(x) < half, np.cos(k * x), tail)
    assert solution(x[:, None])[:, 0] == pytest.approx(state, abs=1e-7)
    assert max(solution.summary["state_error_estimates"]) < 1e-5


def test_twelve_wells_side_by_side_converge_too():
    equation = "-laplace(u) + 900*(cos(12*pi*x[0] + 0.3) > 0.2)*u = lam*u"
    found = summary_of(spec(dim=1, domain=BOX, equation=equation, eigenpairs=3))
    assert max(found["state_error_estimates"]) < 1e-5


@pytest.mark.slow
def test_a_poor_networks_state_is_within_its_bound():
    equation = "-laplace(u) + (4*dot(x, x)^3 - 8*dot(x, x))*u = lam*u"
    given = spec(dim=2, equation=equation, exact="exp(-dot(x, x)^2/2)", **SPACE)
    found = summary_of(given, *TINY, "trainer.steps=0")
    assert 1e-4 < found["errors"]["eigenfunction"] < found["state_error_estimates"][0]


def test_no_state_is_thought_missed_on_a_ring():
    ring = {"dim": 1, "domain": BOX | {"shape": "torus"}, "eigenpairs": 2}
    found = summary_of(ring | {"equation": "-laplace(u) + u = lam*u"})
    assert found["eigenvalues"] == pytest.approx([1, 1 + math.pi**2])
    assert found["converged"]


@SLOW
def test_the_worst_time_is_named_and_its_error_is_claimed():
    """The flux through one wall starts at once, and the model is short of time to follow that."""
    walls = [{"part": "x0_low", "condition": "dn(u) = 1"}, "u = 0"]
    given = spec(dim=1, domain=UNIT, equation="u_t = laplace(u)", boundary=walls)
    given |= {"time": {"end": 20}, "initial": 0}
    solution = solve(given, ["trainer.steps=0", "trainer.figures=false", "network.shaped=false"])
    x, t = (np.arange(400)[:, None] + 0.5) / 400, 20 * np.geomspace(1e-5, 1, 60)
    k = np.pi * (np.arange(400)[:, None, None] + 0.5)
    true = 1 - x - (2 / k**2 * np.cos(k * x) * np.exp(-(k**2) * t)).sum(0)
    errors = np.sqrt(((solution(x[..., None], t) - true) ** 2).mean(0) / (true[:, 12:] ** 2).mean())
    assert solution.summary["error_estimate_all_times"] == pytest.approx(errors.max(), rel=0.3)
    assert 1 / 3 < solution.summary["worst_time"] / t[errors.argmax()] < 3


@SLOW
@pytest.mark.parametrize("end", ["initial", "terminal"])
def test_a_switch_of_a_walls_value_spreads_from_that_wall(end):
    since = "t" if end == "initial" else "(1 - t)"
    walls = [{"part": "x0_low", "condition": f"u = where({since} >= 0.4, 3, 1)"}, "dn(u) = 0"]
    equation = f"{'-' * (end == 'initial')}u_t + 0.02*laplace(u) = 0"
    given = spec(dim=1, domain=UNIT, equation=equation, boundary=walls, time={"end": 1})
    solution = solve(given | {end: 0}, ["trainer.steps=600", "trainer.figures=false"])
    x, passed = np.linspace(0.01, 1, 100)[:, None], np.array([0.2, 0.4, 0.41, 0.7, 1])
    layers = [erfc(x / np.sqrt(0.08 * np.maximum(passed - k, 1e-30))) for k in (0, 0.4)]
    found = solution(x[..., None], passed if end == "initial" else 1 - passed)
    assert found == pytest.approx(layers[0] + 2 * layers[1], abs=5e-3)


@SLOW
def test_a_radial_equation_with_time_reaches_its_centre():
    operator = "diff(r^2*u_r, r)/r^2"
    given = {
        "coordinates": ["r"], "domain": UNIT, "time": {"end": 0.1}, "equation": f"u_t = {operator}",
        "initial": "r^2", "exact": "r^2 + 6*t",
        "boundary": [{"part": "r_low", "condition": "u_r = 0"}, "u_r = 2"],
    }  # fmt: skip
    found = summary_of(given, "trainer.steps=20", "trainer.tolerance=0", "sampler.paths=500")
    assert found["errors"]["rel_l2"] < 1e-4


def test_a_matrix_of_diffusion_may_change_with_time():
    parameters = {"D": "[[1, 0.2], [0.2, 1]] + t*[[0, 0.3], [0.3, 1]]"}
    made = problem(
        **SPACE, dim=2, time={"end": 1}, parameters=parameters, region=BOX,
        equation="u_t = sum(D*hessian(u))", initial="x[0]*x[1]",
        exact="x[0]*x[1] + 0.4*t + 0.3*t^2",
    )  # fmt: skip
    assert [own.holds for own in check_problem(made)] == [True, True]


def test_a_coefficient_of_zero_switches_off_a_term_that_would_overflow():
    equation = problem(equation="laplace(u) = where(x[0] < 0, 0, 2)*sinh(u)").equation
    x = random().uniform(8, 3) - 1
    at, u = equation.at(x), 0 * x[:, 0] + 3000
    assert not equation.integrand(at, u, None).any()
    assert not equation.linearised(at, u, None).rate.any()


@pytest.mark.parametrize("end", [44, 100, 1000])
def test_an_oscillation_is_no_event_and_gets_its_steps(end):
    source = "sin(pi*t/4)"
    keys = {"dim": 1, "time": {"end": end}, "initial": 0}
    made = problem(equation=f"u_t = laplace(u) + {source}", **keys)
    assert find_events(made) == []
    assert oscillation_steps(made) >= 6 * end / 8
    made = problem(equation=f"u_t = laplace(u) + {source} + exp(-((t - 9)/1e-3)^2)", **keys)
    assert {round(own.t, 1) for own in find_events(made)} == {9}


@pytest.mark.parametrize("dim", [4, 5, 6])
def test_the_corner_of_a_smooth_source_is_no_peak_and_a_peak_there_is_found(dim):
    keys = {"dim": dim, "domain": BOX}
    assert find_spots(problem(equation="laplace(u) = exp(-dot(x, x)/4)", **keys)) == []
    (spot,) = find_spots(problem(equation="laplace(u) = exp(-sum((x - 1)^2)/0.01^2)", **keys))
    assert spot.width == pytest.approx(0.01, rel=0.5)


def test_a_controlled_error_that_passes_the_variation_of_u_gives_no_number():
    """The best control may cross a barrier that no path crossed."""
    made = problem(equation="laplace(u) = dot(grad(u), grad(u))")
    found = [verdict(made, lambda s=s: Estimate(2.0, 100.0, s)) for s in (0.2, 50.0)]
    assert [own["error_estimate"] for own in found] == [None, 0.02]
    assert found[0]["verdict"] == "poor"


@pytest.mark.slow
def test_a_constant_payoff_at_dates_gives_no_input_of_rounding_errors():
    given = spec(dim=1, domain=BOX, equation="u_t = laplace(u) + 0.1", boundary="dn(u) = 0")
    given |= {"time": {"end": 1}, "initial": 1.82}
    given |= {"obstacle": {"condition": "u <= 1.82", "at": [0.25, 0.5]}}
    solution = solve(given, ["trainer.steps=30", "trainer.figures=false"])
    assert solution([[-0.5], [0.3]]) == pytest.approx(1.87, rel=1e-3)


@pytest.mark.parametrize(
    ("source", "has_rank"), [("max(cos(x[0])*x[1], 0.26)", False), ("x[1]", True)]
)
def test_a_kink_along_a_curve_is_not_taken_for_a_product(source, has_rank):
    equation = f"0.05*(1.5 + cos(2.92*x[0])*x[1])*laplace(u) = {source}"
    made = problem(dim=2, domain=BOX, equation=equation, boundary="u = 1.5 + x[0]")
    axes = Axes.of(made, made.domain.center, made.domain.half)
    assert (Skeleton.find(axes, find_scales(made), 48) is not None) == has_rank


def test_one_constant_wall_beside_flux_data_trains():
    walls = [{"part": "x0_low", "condition": "u = 0"}, "dn(u) = n[0]"]
    given = spec(dim=2, domain=BOX, equation="laplace(u) = u^3 - (1 + x[0])^3", boundary=walls)
    found = summary_of(given | {"exact": "1 + x[0]"}, *TINY, "trainer.steps=5")
    assert found["errors"]["rel_l2"] < 1e-6
