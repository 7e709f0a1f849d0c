"""Diffusions that vanish, faces that take no condition, and infinite sides."""

import json
import math

import pytest
import torch

from martnet_cli import InputError
from martnet_cli.evaluation.checks import check_problem
from martnet_cli.evaluation.describe import face_notes
from martnet_cli.paths.step import Stepper
from martnet_cli.problem.domain_spec import stored_domain
from martnet_cli.problem.problem import Problem
from martnet_cli.training.folder import RunFolder
from tests.helpers import BALL, BOX, CPU, ROOT, built_in, random

HALF_LINE = {
    "coordinates": ["r"], "domain": {"shape": "box", "low": 0, "high": math.inf},
    "time": {"end": 1}, "terminal": "1", "region": {"shape": "box", "low": 0.5, "high": 1},
}  # fmt: skip


def on_half_line(terms, **changes):
    made = Problem(HALF_LINE | {"equation": f"u_t + {terms} = 0"} | changes, CPU)
    check_problem(made)
    return made


@pytest.mark.parametrize(
    ("terms", "is_touched"),
    [
        ("r^2*u_rr - 0.3*r*u_r", False),
        ("r*u_rr + (1.2 - r)*u_r", False),
        ("diff(r*u_r, r)", False),
        ("r*u_rr + (0.2 - r)*u_r", True),
        ("r^1.3*u_rr", True),
    ],
)
def test_a_natural_face_needs_no_condition_and_takes_one_only_if_paths_touch_it(terms, is_touched):
    assert "No condition is needed on r_low" in face_notes(on_half_line(terms))[0]
    given = on_half_line(terms, boundary="u = 0")
    assert given.domain.bounded == is_touched
    unused = "The condition on r_low is not used, since no path reaches it."
    assert face_notes(given) == [unused] * (not is_touched)


@pytest.mark.parametrize("terms", ["u_rr", "r*u_rr - 0.1*u_r", "(r + 1e-3)*u_rr"])
def test_a_face_that_needs_a_condition_is_refused_by_name(terms):
    with pytest.raises(InputError, match="no condition: r_low, as at r = 0"):
        on_half_line(terms)


def test_a_steady_face_that_draws_paths_for_ever_keeps_its_condition_unless_they_fade():
    ends = [{"part": "r_high", "condition": "u = 1"}]
    given = {"coordinates": ["r"], "domain": BOX | {"low": 0}, "equation": "r^2*u_rr = 0"}
    assert Problem(given | {"boundary": [*ends, "u = 0"]}, CPU).domain.natural == []
    with pytest.raises(InputError, match="no condition: r_low"):
        check_problem(Problem(given | {"boundary": ends}, CPU))
    assert Problem(given | {"boundary": ends, "equation": "r^2*u_rr = u"}, CPU).domain.natural == [
        0
    ]


def test_a_curved_face_counts_with_its_bend():
    steady = {"dim": 2, "domain": BALL}
    check_problem(Problem(steady | {"equation": "(1 - dot(x, x))*laplace(u) = u - 1"}, CPU))
    around = "(eye(2) - outer(x, x))"
    with pytest.raises(InputError, match="no condition"):
        check_problem(Problem(steady | {"equation": f"trace({around} @ hessian(u)) = u"}, CPU))


def test_a_particle_with_inertia_takes_a_condition_only_where_it_leaves():
    leaving = {"part": ["q_low", "q_high"], "where": "p*n[0] > 0", "condition": "u = 0"}
    given = {
        "coordinates": ["q", "p"], "domain": BOX, "equation": "u_pp + p*u_q = -1",
        "boundary": [leaving, {"part": ["p_low", "p_high"], "condition": "u = 0"}],
    }  # fmt: skip
    for boundary, notes in ((given["boundary"], 0), ("u = 0", 1)):
        check_problem(made := Problem(given | {"boundary": boundary}, CPU))
        x = torch.tensor([[1, 0.5], [1, -0.5]]).double()
        points = made.domain.touch(x, torch.tensor([2, 2]))[0]
        assert made.boundary.absorbs(points).tolist() == [True, False]
        assert len(face_notes(made)) == notes


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"region": None}, "say where the answer is wanted"),
        ({"region": HALF_LINE["domain"]}, "region.high: only a box that is the whole domain"),
        ({"domain": HALF_LINE["domain"] | {"periodic": ["r"]}}, "not periodic"),
        ({"domain": {"shape": "box", "low": "inf", "high": "inf"}}, "empty"),
        (dict.fromkeys(["time", "terminal", "region"]) | {"equation": "r*u_rr = u"}, "close it"),
    ],
)
def test_an_infinite_side_is_refused_where_it_has_no_meaning(changes, message):
    with pytest.raises(InputError, match=message):
        on_half_line("r^2*u_rr", **changes)


def test_an_open_box_is_stored_whole():
    made = on_half_line("r^2*u_rr")
    assert json.loads(json.dumps(made.spec, allow_nan=False))["domain"]["high"] == "inf"
    domain = stored_domain(made.domain.spec, 1, CPU)
    x = torch.tensor([[-0.1], [0], [1e9]]).double()
    assert (domain.contains(x).tolist(), domain.natural) == ([False, True, True], [0])
    assert domain.coordinates.columns() == ["r"]


def test_steps_keep_the_moments_of_a_variance_that_touches_zero():
    made, steps = built_in("heston2d"), 16
    stepper, x = Stepper(made, 1 / steps, random()), torch.tensor([[1, 0.04]]).double()
    x = x.repeat(40_000, 1)
    for _ in range(steps):
        x = stepper(x, made.equation.generator(x)).x
    assert (x > 0).all()
    assert x.mean(0).tolist() == pytest.approx([1, 0.04], abs=0.003)
    assert float(x[:, 1].var()) == pytest.approx(0.04 * (1 - math.exp(-1)), rel=0.15)
    assert float((x[:, 1] < 1e-4).double().mean()) == pytest.approx(0.69, abs=0.05)


def test_an_older_run_keeps_the_condition_that_it_was_begun_with(tmp_path):
    given = HALF_LINE | {"domain": BOX | {"low": 0}, "equation": "u_t + r^2*u_rr = 0"}
    record = {
        "name": "old",
        "problem": given | {"boundary": "u = 1"},
        "callables": [],
        "settings": json.loads((ROOT / "tests/fixtures/v6/rough/run.json").read_text())["settings"],
    }
    for more, natural in (
        ({"format_version": 6}, []),
        ({"format_version": 7, "natural_faces": True}, [0]),
    ):
        (tmp_path / "run.json").write_text(json.dumps(record | more))
        assert RunFolder(tmp_path).problem(CPU).domain.natural == natural
