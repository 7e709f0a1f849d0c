import itertools

import numpy as np
import onnxruntime
import pytest
import torch
from scipy.special import gamma, hyp2f1

from benchmarks.references import exits, in_space, on_line
from martnet_cli import solve
from martnet_cli.base.deadline import Deadline
from martnet_cli.estimate.clock import clock_for
from martnet_cli.methods.common.gauss_newton import MAX_DAMPING
from martnet_cli.methods.conditional import rows
from martnet_cli.methods.conditional.sizes import STEPS_PER_UPDATE
from martnet_cli.methods.conditional.timed.states import fresh_paths, timed_states
from martnet_cli.networks.ansatz import as_it_stands
from martnet_cli.problem.files import locate, read_problem
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.shaping.grazing import is_grazed
from martnet_cli.structure.shaping.structure import Shaping
from martnet_cli.training import run as runs
from martnet_cli.training.summary import outline
from tests.helpers import (
    BOX,
    CPU,
    TINY,
    assert_jacobian,
    built_in,
    by_autograd,
    martnet,
    method,
    of_kind,
    planned,
    problem,
    random,
    shaken,
)

SLANTED = {
    "domain": BOX,
    "parameters": {"C": [[1, 0.5, 0.2], [0.5, 1, 0.4], [0.2, 0.4, 1]]},
    "equation": "-div(C @ grad(u)) = 1",
}
HOT_FACE = {"domain": BOX, "boundary": [{"part": "x0_low", "condition": "u = 1"}, "u = 0"]}
INERTIAL = {
    "dim": 2, "domain": {"shape": "box", "low": [-1, -6], "high": [1, 6]},
    "equation": "hessian(u)[1, 1] + x[1]*grad(u)[0] = -1",
    "boundary": [{"part": ["x0_low", "x0_high"], "condition": "u = 0"}, "dn(u) = 0"],
}  # fmt: skip
PROBLEMS = {
    "inertial": lambda: problem(**INERTIAL),
    "slanted": lambda: problem(**SLANTED),
    "hot face": lambda: problem(**HOT_FACE),
    "slanted hot face": lambda: problem(**HOT_FACE | SLANTED),
    **{
        name: lambda name=name: built_in(name)
        for name in ("patches4d", "burgers1d", "barrier1d", "trap1d", "clouds6d", "max_call10d")
    },
}


@pytest.fixture(scope="module", params=PROBLEMS)
def started(request):
    built = method(PROBLEMS[request.param]())
    shaken(built.model, 0.1)
    made = built.problem
    if made.time:
        return built, timed_states(made, fresh_paths(made, None, 32, random()), 12, random())
    return built, made.region.uniform(12, random())


def test_its_image_agrees_with_autograd(started):
    built, y = started
    model, generator = built.model, built.problem.equation.generator(y)
    value, image, _ = as_it_stands(model, y, generator, None)
    expected = by_autograd(lambda z: model(z)[:, 0], y, generator)
    torch.testing.assert_close((value, image), (expected[0], expected[2]), rtol=1e-6, atol=1e-8)


def test_its_jacobian_agrees_with_differences(started, monkeypatch):
    built, y = started
    monkeypatch.setattr(rows, "PRECISION", torch.float64)
    assert_jacobian(rows.state_rows(built.places, y))


def test_the_data_hold_whatever_the_weights(started):
    built, y = started
    made = built.problem
    if made.time:
        y = made.horizon.at(made.region.uniform(64, random()), 0.0)
        expected = made.horizon.data.scalar(y)
    else:
        walls = made.region.surface.sample(64, random())
        walls = walls[made.boundary.absorbs(walls)]
        y, expected = walls.x, made.boundary.at(walls).value
    torch.testing.assert_close(built.model.evaluate(y)[:, 0], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "finding"),
    [
        (HOT_FACE, "the boundary data jump"),
        (SLANTED, "the walls meet at a slant"),
        ({"domain": BOX}, None),
        ({"boundary": "u = x[0]"}, None),
        ({"domain": BOX, "boundary": [HOT_FACE["boundary"][0], "dn(u) + u = 0"]}, None),
        (HOT_FACE | {"dim": 33}, None),
    ],
)
def test_which_steady_problems_are_shaped(changes, finding):
    shaping = planned(of_kind("steady", **changes)).followed(Shaping)
    assert (shaping and shaping.finding()) == finding


@pytest.mark.parametrize(
    "word", ["optimizer.lr=0.009", "optimizer=adam", "method.dt=0.01", "loss.boundary=3.0"]
)
def test_the_model_does_not_depend_on_how_it_is_trained(word):
    made = problem(**HOT_FACE)
    assert method(made, word).model.spec == method(made).model.spec


def test_the_networks_within_it_have_the_shape_that_is_asked_for():
    words = ["network.widths=[7,5]", "network.activations=[sin,tanh]", "network=gated"]
    built = method(problem(**HOT_FACE), *words)
    for net in (own.perceptron for own in built.model.small_networks):
        assert [layer.shape[1] for layer in net.layers][:2] == [14, 10]
        assert net.activations == ["sin", "tanh"]
    assert built.optimizer_name == "gauss_newton"


def test_a_longer_budget_buys_more_weights_and_rows():
    made = problem(**HOT_FACE)
    short, usual, long = (
        method(made, f"trainer.max_seconds={seconds}").training.work.rows
        for seconds in (10, "null", 1000)
    )
    assert 1.5 * short < usual < long / 1.5


def error_and_estimate(name, answer, *words, **changes):
    spec = read_problem(locate(name)) | changes
    solution = solve(spec, ["trainer.figures=false", "method.head_solve=false", *words])
    x = Problem(spec, CPU).region.uniform(500, random())
    u = answer(spec, x.numpy())
    error = np.linalg.norm(solution(x.numpy()) - u) / np.linalg.norm(u)
    return error, solution.summary["error_estimate"]


CLOUDS = {"B": [[-1, 0.8], [-0.8, -0.6]], "M": [[1, 0.5], [-1, 0]]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "answer", "steps", "changes", "most"),
    [
        ("burgers1d", on_line.burgers, 1000, {}, 3e-3),
        ("trap1d", on_line.trap, 500, {}, 1e-3),
        ("patches4d", exits.patches, 300, {}, 3e-4),
        ("clouds6d", in_space.clouds, 400, {"dim": 2, "parameters": CLOUDS}, 1e-3),
    ],
)
def test_short_runs_are_accurate_and_know_it(name, answer, steps, changes, most):
    error, estimate = error_and_estimate(name, answer, f"trainer.steps={steps}", **changes)
    assert error < most
    assert error / 2 < estimate < 3 * error


def test_no_seam_is_said_to_be_left_out():
    assert not [line for line in planned(built_in("patches4d")).lines() if "beyond" in line]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["patches4d", "barrier1d", "correlated_exit10d"])
def test_an_export_gives_the_same_values(name, capsys, monkeypatch):
    monkeypatch.setattr(runs, "assessed", lambda *given: outline(*given[:2], "finished", []))
    solution = solve(
        name, [*TINY, "network.shaped=true", "method.head_solve=false", "trainer.steps=20"]
    )
    assert martnet(capsys, "export", solution.folder, "--format", "onnx")[0] == 0
    made = built_in(name)
    x = made.region.uniform(50, random())
    y = made.horizon.at(x, made.horizon.length) if made.time else x
    session = onnxruntime.InferenceSession(solution.folder / "model.onnx")
    (found,) = session.run(None, {"x": y.numpy()})
    np.testing.assert_allclose(found[:, 0], solution(x.numpy()), rtol=1e-5, atol=1e-5)


def test_damping_that_has_grown_until_steps_are_lost_in_rounding_falls_again():
    built = method(built_in("patches4d"), "trainer.max_seconds=1")
    built.backward(0)
    training = built.training
    training.optimizer.damping = MAX_DAMPING
    for update in range(1, 5):
        built.backward(update * STEPS_PER_UPDATE)
    assert training.optimizer.damping == MAX_DAMPING / 16


def test_walls_pass_messages_only_where_they_meet_at_a_slant():
    def messages(**changes):
        return [net.messages for net in method(problem(**changes)).model.small_networks]

    assert not any(messages(**HOT_FACE))
    assert messages(**SLANTED)[-1]


@pytest.mark.parametrize(
    ("words", "later"),
    [
        ([], 1e-4),
        (["trainer.max_seconds=1"], 1e-7),
        (["trainer.max_seconds=1", "trainer.tolerance=1e-3"], 1e-3),
        (["trainer.max_seconds=1", "network.shaped=false"], 1e-4),
    ],
)
def test_a_shaped_model_that_is_given_time_goes_past_the_default_tolerance(words, later):
    built = method(built_in("patches4d"), *words)
    assert built.tolerance(0) == built.settings.trainer.tolerance
    assert built.tolerance(200) == later


def test_the_paths_of_an_estimate_do_not_crawl_among_many_walls():
    built = method(built_in("correlated_exit10d"))
    clock = clock_for(built.problem, built.model)
    assert clock.slowing(built.defect.starts(64, random()).x).median() > 0.1


@pytest.mark.parametrize(("seconds", "solves"), [(100, False), (1e9, True)])
def test_the_first_solve_leaves_most_of_the_time_to_the_shaped_model(seconds, solves):
    built = method(built_in("saving2d"), "network.degree=2")
    built.deadline = Deadline(itertools.count(0, 10).__next__, seconds)
    built.start()
    built.review(0, last=False)
    assert built.answer.is_solved == solves


def test_a_wall_without_noise_holds_its_data_only_where_paths_arrive():
    model = method(problem(**INERTIAL)).model
    u = shaken(model).evaluate(torch.tensor([[1, 0.5], [-1, -2], [1, -0.5], [-1, 2.0]]).double())
    assert (u[:2].abs() < 1e-5).all()
    assert (u[2:].abs() > 1e-3).all()


def test_a_wall_that_partly_reflects_is_not_taken_for_a_grazed_one():
    partly = [{"where": "abs(n[0]) > 0.5 and abs(x[1]) < 3", "condition": "u = 0"}, "dn(u) = 0"]
    noisy = "laplace(u) + x[1]*grad(u)[0] = -1"
    assert is_grazed(problem(**INERTIAL))
    assert not is_grazed(problem(**INERTIAL | {"boundary": partly}))
    assert not is_grazed(problem(**INERTIAL | {"boundary": partly, "equation": noisy}))


@pytest.mark.slow
def test_a_randomly_accelerated_particle_leaves_when_masoliver_and_porra_say():
    """Their mean time from rest (Physical Review Letters 75, 1995), for a width of 2."""
    u, s = solve(INERTIAL, ["trainer.steps=500", "trainer.figures=false"]), np.linspace(0.02, 0.98)
    series = hyp2f1(1, -1 / 3, 7 / 6, s) + hyp2f1(1, -1 / 3, 7 / 6, 1 - s)
    exact = 0.75 ** (5 / 6) / gamma(4 / 3) * 4 ** (1 / 3) * (s * (1 - s)) ** (1 / 6) * series
    np.testing.assert_allclose(u(np.column_stack([2 * s - 1, 0 * s])), exact, rtol=1e-3)


@pytest.mark.parametrize("condition", ["dn(u) =", "dn(u) + u ="])
def test_a_kink_of_logged_boundary_data_stays_on_the_wall(condition):
    """Inside, it would be a line of sources that no residual shows."""
    boundary = f"{condition} abs(x[1] - 0.3)*interp(t, [0, 0.2, 1], [0, 1, 0.3])"
    model = method(of_kind("time", dim=2, boundary=boundary, time={"end": 1})).model
    y = torch.tensor([[0.8, 0.3 - 1e-7, 0.5], [0.8, 0.3 + 1e-7, 0.5]], dtype=torch.float64)
    below, above = model.gradient(y)
    torch.testing.assert_close(below, above, rtol=0, atol=1e-5)
