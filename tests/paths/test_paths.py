import math

import pytest
import torch

from martnet_cli.paths.brownian import is_brownian, simulate_brownian
from martnet_cli.paths.feynman_kac import solution_functional
from martnet_cli.paths.paths import simulate
from martnet_cli.paths.step import Stepper
from martnet_cli.paths.walkers import Walkers
from tests.helpers import BALL, BOX, built_in, problem, random


def run(made, start, count, dt, steps=100_000):
    x = torch.tensor(start, dtype=torch.float64).expand(count, -1)
    return simulate(x, Stepper(made, dt, random()), made.equation.generator, steps)


def run_brownian(made, start, count, dt, steps=100_000):
    assert is_brownian(made, dt)
    x = torch.tensor(start, dtype=torch.float64).expand(count, -1)
    stepper = Stepper(made, dt, random(2))
    return simulate_brownian(
        x, stepper, made.equation.generator, steps, torch.zeros(count, dtype=torch.long)
    )


both_ways = pytest.mark.parametrize("run", [run, run_brownian])


def assert_mean(samples, expected, bias=0.0):
    error = float(samples.std()) / len(samples) ** 0.5
    assert abs(float(samples.double().mean()) - expected) < 4 * error + bias


def per_path(paths, values):
    totals = torch.zeros(len(paths), dtype=torch.float64)
    return totals.index_add(0, torch.repeat_interleave(paths.length), values.double())


@both_ways
@pytest.mark.parametrize("dim", [1, 3, 50])
def test_mean_exit_time_of_a_ball(run, dim):
    # Exits checked at grid times alone would be 10 to 30% late with this step.
    paths = run(problem(dim=dim), [0.5] + [0] * (dim - 1), 8000, 1 / dim / 20)
    assert paths.exited.all()
    assert_mean(per_path(paths, paths.duration), 0.75 / dim, bias=0.005 / dim)


@both_ways
def test_exit_distribution_of_a_ball_is_the_poisson_kernel(run):
    paths = run(problem(), [0.6, 0, 0], 20_000, 0.005)
    exits = paths.x(paths.last)
    torch.testing.assert_close(
        exits.norm(dim=1), torch.ones(20_000, dtype=torch.float64), atol=1e-6, rtol=0
    )
    cosines = exits[:, 0].sort()[0]
    law = (1 - 0.36) / 1.2 * ((1.36 - 1.2 * cosines).rsqrt() - 1 / 1.6)
    assert (law - torch.arange(20_000) / 20_000).abs().max() < 1.95 / 20_000**0.5


def holed(*balls):
    holes = [{"shape": "ball", "center": center, "radius": radius} for center, radius in balls]
    return {"shape": "difference", "of": [BOX | {"high": 2}, *holes]}


@both_ways
def test_exits_among_round_holes_keep_martingales_level(run):
    made, start = problem(domain=holed((0, 0.5), ([1.2, 0.5, 1], 0.6))), [0.8, 0.2, 0.1]
    paths = run(made, start, 20_000, 0.004)
    x, face = paths.x(paths.last), paths.face[paths.last].long()
    assert face.unique().tolist() == list(range(8))
    assert made.domain.gaps(x).gather(1, face[:, None]).abs().max() < 1e-6
    assert_mean(1 / x.norm(dim=1), 1 / math.hypot(*start), bias=0.003)
    squares = (x - torch.tensor(start)).square().sum(1)
    assert_mean(squares - 3 * per_path(paths, paths.duration), 0, bias=0.002)


@pytest.mark.parametrize("second", [([0.7, 0, 0], 0.3), ([1.8, 0, 0], 0.3), (0, 0.2), (5, 1)])
def test_holes_that_are_not_all_boundary_take_general_steps(second):
    assert not is_brownian(problem(domain=holed((0, 0.5), second)), 0.001)


@both_ways
def test_exits_from_a_box_keep_martingales_level(run):
    # From near a corner, where one step often touches two faces.
    box = {"shape": "box", "low": [10, 0, -3], "high": [12, 1.5, 0]}
    start = [10.3, 1.3, -0.25]
    paths = run(problem(domain=box, equation="3*laplace(u) = 0"), start, 40_000, 0.01)
    moved = paths.x(paths.last) - torch.tensor(start)
    time = per_path(paths, paths.duration)
    for axis in range(3):
        assert_mean(moved[:, axis], 0, bias=0.002)
        assert_mean(moved[:, axis] ** 2 - 3 * time, 0, bias=0.002)
    gaps = paths.domain.gaps(paths.x(paths.last))
    assert gaps.gather(1, paths.face[paths.last, None].long()).abs().max() < 1e-6
    assert (paths.face >= 0).sum() == len(paths)
    assert paths.domain.inside(paths.x()[paths.duration > 0]).all()


@both_ways
@pytest.mark.parametrize("count", [1, 50, 40_000])
def test_paths_that_do_not_exit_end_at_the_horizon(run, count):
    paths = run(problem(domain=BOX), [0, 0, 0], count, 1e-4, steps=21)
    assert not paths.exited.any()
    assert (paths.length == 22).all()
    moves = paths.x().view(count, 22, 3).diff(dim=1)
    assert_mean(moves.flatten().square(), 1e-4)


@both_ways
def test_a_drift_tilts_the_exit(run):
    """From the middle of (-1, 1), with the drift b, the right end is met first with the chance
    1/(1 + exp(-2b))."""
    made = problem(dim=1, domain=BOX, equation="laplace(u) + 1.2*grad(u)[0] = 0")
    paths = run(made, [0], 20_000, 0.02)
    assert_mean((paths.x(paths.last)[:, 0] > 0).double(), 1 / (1 + math.exp(-1.2)))


@pytest.mark.parametrize(
    ("changes", "dt"),
    [
        ({"equation": "(2 + x[0])*laplace(u) = 1"}, 0.01),
        ({"equation": "div(exp(x[0])*grad(u)) = 1"}, 0.01),
        ({"boundary": [{"where": "x[0] > 0", "condition": "u = 0"}, "dn(u) = 1"]}, 0.01),
        ({"domain": BOX}, 0.5),
    ],
)
def test_other_diffusions_take_the_general_steps(changes, dt):
    assert not is_brownian(problem(**changes), dt)


def test_a_hole_is_hit_as_often_as_the_committor_says():
    made = built_in("committor10d", "problem.dim=3")
    paths = run(made, [1.3, 0, 0], 8000, 0.004)
    assert_mean((paths.face[paths.last] == 0).double(), (1 - 1 / 1.3) / 0.5)


def test_paths_cross_the_seam_of_a_union():
    halves = [{"shape": "box", "low": low, "high": low + 1} for low in (-1, 0)]
    paths = run(problem(dim=1, domain={"shape": "union", "of": halves}), [-0.2], 4000, 0.02)
    assert_mean(per_path(paths, paths.duration), 1 - 0.2**2)


@both_ways
def test_local_time_at_a_wall_has_its_closed_form(run):
    made = problem(dim=1, domain={"shape": "box", "low": 0, "high": 50}, boundary="dn(u) = 0")
    paths = run(made, [1e-9], 8000, 0.05, steps=20)
    assert_mean(per_path(paths, paths.local_time), math.sqrt(2 / math.pi))


@pytest.mark.parametrize("loop", [simulate, simulate_brownian])
@pytest.mark.parametrize(("domain", "area_over_volume"), [(BALL, 3), (BOX, 3)])
def test_local_time_grows_as_half_the_area_over_the_volume(loop, domain, area_over_volume):
    made = problem(domain=domain, boundary="dn(u) = 0")
    x = made.region.uniform(3000, random(1))
    stepper, start = Stepper(made, 0.002, random()), torch.zeros(3000, dtype=torch.long)
    paths = loop(x, stepper, made.equation.generator, 150, start)
    assert made.domain.contains(paths.x()).all()
    met = paths.local_time > 0
    assert torch.equal(met, paths.face >= 0)
    gaps = made.domain.gaps(paths.x()[met]).gather(1, paths.face[met, None].long())[:, 0]
    assert (gaps < paths.local_time[met] / 2 + 1e-6).all()
    assert_mean(per_path(paths, paths.local_time) / 0.3, area_over_volume / 2, bias=0.02)


@pytest.mark.parametrize(
    ("name", "dim", "dt", "steps"),
    [("pbe20d", 20, 0.01, 900), ("robin20d", 3, 0.005, 600), ("insulated_plate2d", 2, 20, 2000)],
)
def test_feynman_kac_estimate_is_within_its_standard_error(name, dim, dt, steps):
    made = built_in(name, f"problem.dim={dim}")
    start = made.domain.center + 0.3 * made.domain.half
    found = solution_functional(made, run(made, start.tolist(), 3000, dt, steps))
    assert found.remaining.mean() < 0.002
    assert_mean(found.value, float(made.exact.scalar(start[None])))


@both_ways
def test_reflected_paths_with_a_drift_settle_to_their_density(run):
    """It is exp(2x), whose mean on [-1, 1] is coth(2) - 1/2."""
    made = problem(domain=BOX, equation="laplace(u) + 2*grad(u)[0] = u", boundary="dn(u) = 0")
    paths = run(made, [0, 0, 0], 4000, 0.01, 400)
    assert_mean(paths.x(paths.last)[:, 0], 1 / math.tanh(2) - 0.5, bias=0.005)


def test_drift_and_a_full_diffusion_matrix():
    parameters = {"A": [[2, 0.8], [0.8, 1]]}
    made = problem(
        dim=2, domain=BOX, parameters=parameters, manufactured=True, exact="exp(x[0] - x[1]/2)",
        equation="trace(A @ hessian(u)) + 3*grad(u)[1] - u = 0",
    )  # fmt: skip
    assert_mean(solution_functional(made, run(made, [0.2, 0.1], 6000, 0.005)).value, math.exp(0.15))


def test_walkers_have_the_law_that_they_are_given():
    made = problem(domain=BOX)
    walkers = Walkers(made.domain, made.region.uniform(4000, random()))
    walkers.move(lambda x: 2 * (math.pi * x / 2).cos().abs().log().sum(1), 60, random(1))
    assert_mean(walkers.x.square().flatten(), 1 / 3 - 2 / math.pi**2)
