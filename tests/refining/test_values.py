"""Models that were never trained are refined, so that the paths have to do all the work."""

import csv
import io
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.references import in_space, in_time, markets
from martnet_cli import InputError, load, solve
from martnet_cli.jets.autograd import differentiate
from martnet_cli.problem.files import locate, read_problem
from martnet_cli.problem.problem import Problem
from martnet_cli.refining.correction import Correction
from martnet_cli.refining.walkers import Samples
from martnet_cli.refining.watch import Watch, duration
from tests.helpers import (
    BOX,
    COMMAND,
    CPU,
    TINY,
    UNTRAINED,
    martnet,
    random,
    spec,
)

SLOW = pytest.mark.slow
MADE = {"dim": 2, "exact": "2 + sin(2*x[0] + x[1])/2", "manufactured": True}
WALL = {"part": "x0_low", "condition": "u = 0"}
KINDS = {
    "dirichlet": MADE | {"equation": "laplace(u) + x[0]*grad(u)[1] = (1 + x[0]^2)*u"},
    "robin": MADE | {"domain": BOX, "boundary": [WALL, "dn(u) + 2*u = 0"]},
    "floating": MADE | {"domain": BOX, "boundary": "dn(u) = 0", "exact": "sin(pi*x[0]/2)"},
    "nonlinear": MADE | {"equation": "laplace(u) = u^2/30 + dot(grad(u), grad(u))/100"},
    "time": MADE | {"equation": "dt(u) = (1 + t)*laplace(u)", "time": {"end": 0.2}, "initial": 0}
    | {"exact": "2 + sin(2*x[0] + x[1] + 3*t)/2"},
    "interface": {
        "dim": 1, "domain": BOX, "equation": "div(where(x[0] < 0, 1, 4)*grad(u)) = 0",
        "boundary": "u = 1 + x[0]", "exact": "1.6 + where(x[0] < 0, 1.6, 0.4)*x[0]",
    },
}  # fmt: skip


TOLERANCES = {"floating": 0.35, "interface": 0.15}
"""Their paths vary most."""


def untrained(kind):
    given = spec(**KINDS[kind])
    made = Problem(given, CPU)
    x = made.region.uniform(24, random())
    return solve(given, UNTRAINED), made, x, made.time.at(x, 0.2) if made.time else x


def assert_corrected(before, after, uncertainty, truth):
    scores = 2 * (after - truth) / uncertainty
    assert 0.4 < scores.square().mean().sqrt() < 1.5
    assert (after - truth).norm() < (before - truth).norm() / 3


@pytest.mark.parametrize(
    "kind", ["dirichlet", *(pytest.param(k, marks=SLOW) for k in [*KINDS][1:])]
)
def test_the_error_falls_to_its_uncertainty(kind):
    u, made, x, y = untrained(kind)
    truth, (values, uncertainty) = (
        made.exact.scalar(y),
        u.refine(x, tolerance=TOLERANCES.get(kind, 0.03)),
    )
    if kind == "floating":
        even = made.region.quadrature(4096)
        truth = truth + (u(even) - made.exact.scalar(even)).mean()
    assert_corrected(u(x), values, uncertainty, truth)


@SLOW
@pytest.mark.parametrize("kind", ["dirichlet", "time"])
def test_the_gradient_is_refined_too(kind):
    u, made, x, y = untrained(kind)
    truth = differentiate(made.exact.scalar, y[:8])[1][:, :2]
    assert_corrected(u.gradient(x[:8]), *u.refine(x[:8], tolerance=0.04, gradient=True), truth)


def test_shapes_seeds_and_points_on_and_past_the_boundary(sine_run):
    u, x = load(sine_run), np.array([[[0.3, 0.2], [0.0, 0.5], [9, 9]]])
    with torch.inference_mode():
        values, uncertainty = u.refine(x)
    assert values.shape == uncertainty.shape == (1, 3)
    np.testing.assert_allclose(values, u(x), atol=1e-5)
    assert np.isnan(uncertainty).tolist() == [[False, False, True]]
    np.testing.assert_array_equal(u.refine(x)[1], uncertainty)
    assert u.refine(x, seed=1)[1][0, 0] != uncertainty[0, 0]


def test_paths_that_all_agree_do_not_claim_to_be_exact():
    """One in a thousand leaves by the hot end, and the model is 0."""
    given = spec(dim=1, domain=BOX, boundary=[{"part": "x0_high", "condition": "u = 1"}, "u = 0"])
    u = solve(given, [*UNTRAINED, "network.shaped=false"])
    u._model.number("shift").zero_()
    assert u([0.5]) == 0
    for seed in range(3):
        value, uncertainty = u.refine([-0.998], tolerance=0.5, max_seconds=3, seed=seed)
        assert abs(value - 1e-3) < 2 * uncertainty


def test_a_run_with_callables_is_refined():
    given = spec(dim=2, parameters={"f": lambda x: 4 + 0 * x[:, 0]}, equation="-laplace(u) = f")
    u = solve(given, UNTRAINED)
    value, uncertainty = u.refine([0.0, 0.0], tolerance=0.05)
    assert abs(value - 1) < 2 * uncertainty < 0.12


class Biased:
    """Its mean is 8^-level, where it should be 0, and the second item's paths grow."""

    def batch(self):
        return 50_000

    def __call__(self, starts, level, random, check):
        ends = 8.0**-level + 0.05 * random.normal(len(starts), 1, 1).expand(-1, -1, 2)
        return Samples(ends, (starts[..., 0] == 1) & (random.uniform(len(starts), 1) < 0.05))


def test_a_bias_is_found_and_stepped_down_and_heavy_paths_are_not_trusted():
    def stencils(items, *_):
        return items.double().view(-1, 1, 1), torch.ones(len(items), 1).double()

    job = Correction(Biased(), stencils, torch.ones(3).double(), 2e-3, random())
    Watch(None).finish([job])
    added, uncertainty = job.result()
    assert job.level[[0, 2]].min() >= 3
    assert (added.abs() < 1.5 * uncertainty).all()
    assert uncertainty[[0, 2]].max() <= 2e-3 < torch.inf == uncertainty[1]


@SLOW
def test_a_stopping_rule_and_a_control_give_brackets(capsys):
    Path("p.csv").write_text("S\n36\n41\n")
    u = solve("bermudan1d", ["trainer.steps=100", "trainer.figures=false"])
    table = martnet(capsys, "predict", u.folder, "p.csv", "--refine", 1e-3)[1]
    truth = markets.bermudan_put(read_problem(locate("bermudan1d")), np.array([[36.0], [41.0]]))
    for row, own in zip(csv.DictReader(io.StringIO(table)), truth, strict=True):
        low, high = float(row["lower"]), float(row["upper"])
        assert abs(own - (low + high) / 2) < high - low < 0.02
    steered = {
        "dim": 1, "domain": BOX, "controls": {"push": {"low": -1, "high": 1}},
        "equation": "laplace(u)/2 + inf(push*grad(u)[0]) + 1 = 0", "boundary": "u = 0",
    }  # fmt: skip
    u, x = solve(steered, [*TINY, "trainer.steps=0"]), np.linspace(-0.8, 0.8, 9)
    values, uncertainty = u.refine(x[:, None], tolerance=0.01)
    assert (
        abs(1 - abs(x) + (np.exp(-2) - np.exp(-2 * abs(x))) / 2 - values) < 2 * uncertainty
    ).all()


@SLOW
def test_an_american_put_is_bracketed():
    """The product of the built-in's assets is this one."""
    given = read_problem(locate("american_put10d")) | {"dim": 1}
    given["equation"] = "dt(u) + 0.5*dot(x, grad(u)) + 0.2*dot(x, x)*laplace(u) = 0.05*u"
    u = solve(given, ["trainer.steps=0", "trainer.figures=false"])
    x = np.array([[0.92], [1.0], [1.08]])
    values, uncertainty = u.refine(x, tolerance=0.03)
    assert (abs(values - in_time.american_put(x)) < 1.5 * uncertainty).all()
    assert (uncertainty < 0.05 * values).all()


@SLOW
def test_a_density_is_refined_by_its_ratio_to_the_model_unless_that_is_far_off():
    given, words = read_problem(locate("clouds6d")), ["trainer.figures=false"]
    u = solve("clouds6d", ["trainer.steps=300", *words])
    x = Problem(given, CPU).horizon.draw(4000, random()).numpy()
    x = x[np.argsort(-u(x))[:12]]
    found = (u(x), *u.refine(x, tolerance=0.2), in_space.clouds(given, x))
    assert_corrected(*map(torch.from_numpy, found))
    u._model.small_networks[0].perceptron.layers[-1].data[-1] += 5
    with pytest.raises(InputError, match="off by a large factor"):
        u.refine(x, max_seconds=30)


def test_a_slow_first_batch_is_announced_once(monkeypatch):
    messages = []
    monkeypatch.setattr("martnet_cli.refining.watch.log.info", messages.append)
    watch = Watch(None)
    watch.check()
    assert not messages
    watch.began -= 60
    watch.check()
    watch.check()
    assert ["may take minutes" in message for message in messages] == [True]


def test_the_command_names_its_columns(sine_run, capsys):
    Path("p.csv").write_text("0.3,0.4\n")
    status, table, _ = martnet(capsys, "predict", sine_run, "p.csv", "--refine", 1e-4, "--gradient")
    names = "u,uncertainty,du_dx0,du_dx1,du_dx0_uncertainty,du_dx1_uncertainty"
    assert (status, table.split()[0]) == (0, names)


@pytest.mark.parametrize(("added", "is_said"), [(0.005, True), (0.05, False)])
def test_a_correction_that_is_lost_in_its_uncertainty_is_said_to_be(
    added, is_said, monkeypatch, caplog
):
    found = torch.tensor([[added], [0.01]], dtype=torch.float64)
    monkeypatch.setattr(Correction, "result", lambda _: found.unbind())
    monkeypatch.setattr(Correction, "missing", lambda _: 0.0)
    untrained("dirichlet")[0].refine([[0.3, 0.4]], tolerance=1e-6)
    assert ("may be the nearer ones" in caplog.text) == is_said


@pytest.mark.slow
def test_a_hopeless_tolerance_is_foretold_and_the_time_limit_gives_what_there_is(capsys):
    Path("p.csv").write_text("0.3,0.4\n")
    words = ["predict", untrained("dirichlet")[0].folder, "p.csv", "--refine=1e-9"]
    status, table, errors = martnet(capsys, *words, "--max-seconds", 8)
    assert (status, "years" in errors, "The time ran out" in errors) == (0, True, True)
    value, uncertainty = map(float, table.split()[1].split(","))
    assert abs(value - 2 - np.sin(1) / 2) < 2 * uncertainty < 0.2


@SLOW
def test_ctrl_c_prints_what_there_is():
    Path("p.csv").write_text("0.3,0.4\n")
    words = ["predict", str(untrained("dirichlet")[0].folder), "p.csv", "--refine=1e-9"]
    pipe = subprocess.PIPE
    with subprocess.Popen([*COMMAND, *words], stdout=pipe, stderr=pipe, text=True) as process:
        assert "This answer is poor" in process.stderr.readline()
        assert "would take" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        table, errors = process.communicate()
    assert (process.returncode, "interrupted" in errors) == (130, True)
    assert 0 < float(table.split()[1].split(",")[1]) < 0.2


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["--refine", 0], "--refine: give a share"),
        (["--refine", "nan"], "--refine: give a share"),
        (["--refine", 0.1, "--max-seconds", 0], "--max-seconds: give"),
        (["--max-seconds", 3], "bounds the work of --refine"),
        (["--refine", 0.1, "--log"], "--log"),
    ],
)
def test_bad_flags_are_named(words, said, sine_run, capsys):
    Path("p.csv").write_text("0.3,0.4\n")
    status, _, errors = martnet(capsys, "predict", sine_run, "p.csv", *words)
    assert (status, said in errors) == (2, True)


def test_what_cannot_be_trusted_is_refused(modes_run):
    with pytest.raises(InputError, match="eigenproblem"):
        load(modes_run).refine([0.5, 0.5])
    resonant = solve(spec(dim=2, equation="laplace(u) + 5*u = 1"), UNTRAINED)
    with pytest.raises(InputError, match="near a resonance"):
        resonant.refine([0.1, 0.1], tolerance=0.01)


def test_durations_are_rounded():
    assert [duration(s) for s in (3.2, 1234, 1e6)] == ["3.2 seconds", "21 minutes", "12 days"]
