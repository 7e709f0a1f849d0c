"""Models that solve their equation exactly, and break one other thing that their problem states."""

import math
from pathlib import Path

import pytest
import torch
from torch import nn

from martnet_cli.base.deadline import Deadline
from martnet_cli.estimate.effort import effort_after
from martnet_cli.evaluation.audit import audit_norm
from martnet_cli.evaluation.audited import audited
from martnet_cli.evaluation.estimate import estimate_error
from martnet_cli.training.folder import RunFolder
from tests.helpers import BALL, BOX, CPU, martnet, method, problem, random, summary

CLAIM = {"error_estimate": 1e-9, "verdict": "estimated", "warnings": [], "notes": []}
SQUARE = {"dim": 2, "domain": BOX}
RING = {"dim": 1, "domain": BOX | {"shape": "torus"}, "boundary": None}
HEAT = {"equation": "u_t = laplace(u)", "time": {"end": 0.2}}
MIXED = [{"part": "x0_high", "condition": "dn(u) + 2*u = 5"}, "u = 1 + x[0]"]
FROM_RIGHT = "sinh(pi/2*(x[0] + 1))*cos(pi/2*x[1])/10"
JUMPING = "div(where(x[0] < 0, 1, 4)*grad(u)) = 0"
STEP = {"dim": 1, "domain": BOX, "equation": JUMPING, "boundary": "u = where(x[0] < 0, -3, 2)"}
KINKED = "1 + x[0]*where(x[0] < 0, 4, 1)"
PLANTED = {
    "a Dirichlet wall": ("boundary", SQUARE | {"boundary": "u = 1"}, "1", FROM_RIGHT),
    "a Robin wall": ("boundary[0]", SQUARE | {"boundary": MIXED}, "1 + x[0]", FROM_RIGHT),
    "the other entry": (
        "boundary[1]", SQUARE | {"boundary": MIXED}, "1 + x[0]", "1 - 2*(x[0] - 1)",
    ),
    "a flux wall": (
        "boundary",
        {"dim": 1, "equation": "laplace(u) = u - 1", "boundary": "dn(u) = 0"}, "1", "cosh(x[0])",
    ),
    "a wall in 20-d": ("boundary", {"dim": 20, "domain": BALL, "boundary": "u = 1"}, "1", "x[3]"),
    "a body in open space": (
        "boundary",
        {"domain": {"shape": "difference", "of": [{"shape": "space"}, BALL]}, "boundary": "u = 1"},
        "1/norm(x)", "1/norm(x)",
    ),
    "periodic values": (
        "periodic sides", RING | {"equation": "laplace(u) = u - 1"}, "1", "sinh(x[0])",
    ),
    "periodic slopes": (
        "periodic sides", RING | {"equation": "laplace(u) = u - 1"}, "1", "cosh(x[0])",
    ),
    "periodic sides with time": (
        "periodic sides",
        RING | HEAT | {"initial": "u = 1"}, "1", "erfc((1 - x[0])/sqrt(4*t + 1e-300))",
    ),
    "an interface's flux": ("interface[0]", STEP, KINKED, "1 - abs(x[0])"),
    "an interface's value": (
        "interface[0]", STEP, KINKED, "where(x[0] < 0, 4*(x[0] + 1), x[0] - 1)",
    ),
    "the given end": (
        "initial", RING | HEAT | {"initial": "u = 1"}, "1", "exp(-9*pi^2*t)*sin(3*pi*x[0])",
    ),
    "the obstacle": (
        "obstacle",
        RING | HEAT | {"equation": "u_t = laplace(u) - 1", "initial": 1, "obstacle": "u >= 1"},
        "1", "-t",
    ),
    "a switch of the data": (
        "continuity in time",
        RING | HEAT | {"equation": "u_t = laplace(u) + (t > 0.05)", "initial": "u = 1"},
        "1 + max(t - 0.05, 0)", "(t > 0.05)",
    ),
    "an exercise date": (
        "obstacle",
        RING | HEAT | {"initial": "u = 1", "obstacle": {"condition": "u >= 2", "at": [0.1]}},
        "where(t < 0.0999, 1, 2)", "where(t < 0.0999, 0, -1)",
    ),
}  # fmt: skip


class Planted(nn.Module):
    """A model that is a formula."""

    chunk = 4096

    def __init__(self, made, text):
        super().__init__()
        self.domain = made.time.domain if made.time else made.domain
        self.formula = made.equation.formulas[0].scope.formula(text, "planted")

    def forward(self, y):
        return self.formula.scalar(y)[:, None]


def claimed(made):
    return CLAIM | ({"error_estimate_all_times": 1e-9} if made.time else {})


def true_errors(made, right, error):
    """At the far end, or at the worst of some times."""
    x, time = made.region.uniform(20_000, random()), made.time
    places = [time.at(x, time.length * share) for share in (0, 0.5, 1)] if time else [x]
    sizes = [[float(Planted(made, own)(y).norm()) for y in places] for own in (right, error)]
    return max(sizes[1]) / min(sizes[0])


@pytest.mark.parametrize("name", PLANTED)
def test_a_planted_miss_is_named_and_counts_for_about_its_error(name):
    statement, keys, right, error = PLANTED[name]
    made, error = problem(**keys), f"0.2*({error})"
    found = audited(claimed(made), made, Planted(made, f"{right} + {error}"), 0)
    assert max(found["audit"], key=found["audit"].get) == statement
    assert found["verdict"] == "poor"
    assert statement in found["warnings"][0]
    estimate = max(found["error_estimate"], found.get("error_estimate_all_times", 0))
    assert 0.25 < estimate / true_errors(made, right, error) < 1.3


@pytest.mark.parametrize("name", PLANTED)
def test_the_true_solution_passes(name):
    _, keys, right, _ = PLANTED[name]
    made = problem(**keys)
    found = audited(claimed(made), made, Planted(made, right), 0)
    assert max(found.pop("audit").values()) < 1e-8
    assert found == claimed(made)


def test_a_rough_miss_counts_only_as_far_as_it_spreads():
    made, error = problem(**SQUARE, boundary="u = 1"), "0.1*exp(40*(x[0] - 1))*sin(40*x[1])"
    found = audited(CLAIM, made, Planted(made, f"1 + {error}"), 0)
    assert found["error_estimate"] < 1.3 * true_errors(made, "1", error)


def test_a_small_miss_raises_the_estimate_with_a_note_and_spoils_a_grade():
    made = problem(**SQUARE, boundary="u = 1")
    model = Planted(made, "1.001")
    found = audited(CLAIM, made, model, 0)
    assert (found["verdict"], found["warnings"]) == ("estimated", [])
    assert 3e-4 < found["error_estimate"] <= 1e-3
    assert "boundary (u = 1)" in found["notes"][0]
    graded = CLAIM | {"error_estimate": None, "verdict": "probably accurate"}
    assert audited(graded, made, model, 0)["verdict"] == "doubtful"


@pytest.mark.parametrize(
    ("keys", "state"),
    [
        ({"dim": 2, "domain": BOX, "normalize": "l2"}, "prod(cos(pi*x/2))"),
        ({"dim": 8, "domain": {"shape": "space"}, "boundary": None, "normalize": "integral"},
         "exp(-dot(x, x))/pi^4"),
    ],
)  # fmt: skip
def test_the_normalisation_is_integrated_again(keys, state):
    made = problem(equation="-laplace(u) + dot(x, x)*u = lam*u", **keys)
    x = random().normal(2048, made.dim) / 2
    errors = [
        audit_norm(made, Planted(made, f"{scale}*{state}"), x, random()) for scale in (1, 1.25)
    ]
    assert errors[0] == 0
    assert 0.15 < errors[1] < 0.25


@pytest.mark.slow
def test_a_density_that_has_lost_its_scale_is_poor(capsys):
    words = ["problem=density2d", "trainer.steps=0", "trainer.figures=false", "hydra.run.dir=run"]
    assert martnet(capsys, "train", *words)[0] == 0
    assert summary("run")["audit"]["normalize"] == 0
    folder = RunFolder.open(Path("run"))
    model, _ = folder.model(CPU)
    model.number("log_peak").add_(math.log(2))
    found = estimate_error(folder.problem(CPU), model, None, 0, {"scale_error": 0.0})
    assert (found["verdict"], 0.4 < found["error_estimate"] <= 0.5) == ("poor", True)


def test_the_closing_estimate_on_a_line_sees_a_miss_of_the_given_end():
    made = problem(dim=1, domain=BOX, **HEAT, initial="u = 1", boundary="dn(u) = 0")
    model = method(made, "network.shaped=false").model
    with torch.no_grad():
        model.number("shift").add_(0.1)
    found = estimate_error(made, model, effort_after(0, made, Deadline()), 0)
    assert found["error_estimate_all_times"] == pytest.approx(0.1 / 1.1, rel=0.01)
    assert found["error_estimate"] == pytest.approx(0.1 / 1.1, rel=0.01)
    assert found["verdict"] == "poor"
