"""Named coordinates, derivatives as on paper, and tables in formulas."""

from pathlib import Path

import numpy as np
import pytest
import torch

from martnet_cli import InputError
from martnet_cli.base.coordinates import CoordinateNames
from martnet_cli.evaluation.checks import check_problem
from martnet_cli.formulas.formula import Scope
from martnet_cli.formulas.intervals import Interval, IntervalBounds
from martnet_cli.problem.problem import Problem
from martnet_cli.reading.tables import read_points
from tests.helpers import BOX, CPU, by_autograd, problem, random

NAMED = {"dim": None, "coordinates": {"S": 1, "v": 1, "q": 2}, "domain": BOX}
H = "hessian(u)"


def applied(made):
    """L u - F, for one function u that has every derivative."""
    x = random("x").uniform(7, made.dim + bool(made.time))
    at = made.equation.at(x)
    u, slope, image = by_autograd(lambda y: y.cumsum(1).sin().prod(1), x, at.generator)
    return image - made.equation.integrand(at, u, slope)


@pytest.mark.parametrize(
    ("named", "plain"),
    [
        ("S*v*u_Sv + u_SS + q[1]*u_v", f"x[0]*x[1]*{H}[0, 1] + {H}[0, 0] + x[3]*grad(u)[1]"),
        ("diff(u, q[0], v) + diff(u, x[3])", f"{H}[2, 1] + grad(u)[3]"),
        ("diff(S^2*v*u, S)", "2*x[0]*x[1]*u + x[0]^2*x[1]*grad(u)[0]"),
        ("diff((2 + v)*u_v, v)", f"(2 + x[1])*{H}[1, 1] + grad(u)[1]"),
        ("diff(S*u, S, S)", f"x[0]*{H}[0, 0] + 2*grad(u)[0]"),
        ("diff(sin(S*v), S, v)", "cos(x[0]*x[1]) - x[0]*x[1]*sin(x[0]*x[1])"),
        ("laplace(u, q) + dot(q, grad(u, q))", f"{H}[2, 2] + {H}[3, 3] + dot(x[2:], grad(u)[2:])"),
        ("dot(q^2, diag(hessian(u, q)))", f"x[2]^2*{H}[2, 2] + x[3]^2*{H}[3, 3]"),
        ("div(S*q*u, q)", "2*x[0]*u + x[0]*dot(x[2:], grad(u)[2:])"),
        ("div(S*grad(u, q), q)", f"x[0]*({H}[2, 2] + {H}[3, 3])"),
        (
            "laplace(v*u, q) + sum(grad(S*dot(q, q), q))",
            f"x[1]*trace({H}[2:, 2:]) + 2*x[0]*sum(x[2:])",
        ),
        ("laplace(u, S) + div(S*u, S)", f"{H}[0, 0] + u + x[0]*grad(u)[0]"),
    ],
)
def test_a_named_term_is_the_plain_one(named, plain):
    first = problem(**NAMED, equation=f"3*laplace(u) + {named} = 0")
    second = problem(dim=4, domain=BOX, equation=f"3*laplace(u) + {plain} = 0")
    torch.testing.assert_close(applied(first), applied(second))


def test_time_derivatives_need_no_names():
    timed = {"time": {"end": 1}, "initial": "0"}
    plain = problem(equation="(1 + t)*dt(u) + u + cos(t) = laplace(u)", **timed)
    for left in ("(1 + t)*u_t + u + cos(t)", "diff((1 + t)*u + sin(t), t)"):
        made = problem(equation=f"{left} = laplace(u)", **timed)
        torch.testing.assert_close(applied(made), applied(plain))


def test_a_block_keeps_the_cheap_form_of_its_diffusion():
    made = problem(**NAMED, equation="u_SS + u_vv + dot(1 + q^2, diag(hessian(u, q))) = 0")
    assert made.equation.generator(random().uniform(3, 4)).diffusion.value.shape == (3, 4)


def test_x_may_be_a_name_and_a_parameter_wins_over_a_new_word():
    made = problem(
        dim=None, coordinates=["y", "x"], parameters={"u_t": 2, "diff": 3, "inf": 4},
        domain=BOX | {"high": "inf"}, equation="u_xx + u_yy = x*u_t*diff",
    )  # fmt: skip
    assert made.domain.high.tolist() == [4, 4]
    assert made.equation.at(torch.tensor([[0.0, 0.5]]).double()).source.item() == 1.5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"coordinates": ["a", "aa"], "equation": "u_aa = 0"}, r"two ways.*diff\(u, a, a\)"),
        ({"coordinates": ["a", "a"]}, "is a coordinate already"),
        ({"coordinates": ["pi"]}, "martnet's own"),
        ({"coordinates": ["k"], "parameters": {"k": 1}}, "is a parameter already"),
        ({"coordinates": {"q": 2, "q0": 1}}, "column q0"),
        ({"coordinates": ["S"], "dim": 2}, "Leave `dim` out"),
        ({"coordinates": []}, "give names"),
        ({"coordinates": {"q": 0}}, "coordinates.q"),
        ({"equation": "u_qq = 0"}, r"grad\(u, q\)"),
        ({"equation": "laplace(u) = q1"}, r"write q\[1\]"),
        ({"equation": "laplace(u) = diff(u, q)"}, "single coordinates"),
        ({"equation": "laplace(u, w) = 0"}, "a name from `coordinates`"),
        ({"equation": "u_SSS = 0"}, "beyond those of a second-order"),
        ({"boundary": "u_S = 0"}, "does not lie across that axis"),
        ({"equation": "laplace(u) = log(S)"}, r"not finite at S = -0.\d+, v = .*, q = \["),
        ({"equation": "laplace(u) = interp(S, [0, 1, 1], [1, 2, 3])"}, "1 follows 1"),
        ({"equation": "laplace(u) = interp(S, [0, 1], [1, 2, 3])"}, "one length"),
        ({"equation": "laplace(u) = interp(S, [0, 1], q)"}, "must be constant"),
    ],
)
def test_a_slip_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        check_problem(problem(**NAMED | changes))


def test_faces_have_the_names_and_take_derivatives_across_them():
    entries = [
        {"part": "S_low", "condition": "u_S = 2"},
        {"part": ["q1_high", "x1_low"], "condition": "u = 3"},
        "u = 0",
    ]
    made = problem(**NAMED, boundary=entries)
    check_problem(made)
    x, faces = torch.zeros(4, 4).double(), torch.tensor([0, 7, 1, 4])
    met = made.boundary.at(made.domain.touch(x, faces)[0])
    assert (met.value.tolist(), met.fixed.tolist()) == ([-2, 3, 3, 0], [False, True, True, True])


def read(text, sizes, **kind):
    Path("p.csv").write_text(text, "utf-8")
    names = CoordinateNames(sum(sizes.values()), sizes)
    return np.concatenate(list(read_points("p.csv", names, **kind))).tolist()


@pytest.mark.parametrize(
    ("head", "sizes"),
    [
        ("v,t,S", {"S": 1, "v": 1}),
        ("V [1/y],Time,s (EUR)", {"S": 1, "v": 1}),
        ("x1,t,x0", {"S": 1, "v": 1}),
        ("V,t,v", {"v": 1, "V": 1}),
        ("T,t,U", {"U": 1, "T": 1}),
        ("x,t,y", {"y": 1, "x": 1}),
        ("q[1],t,q_0", {"q": 2}),
        ("q2,t,q1", {"q": 2}),
    ],
)
def test_columns_are_taken_by_the_names(head, sizes):
    assert read(f"{head}\n0.2,0.5,0.7\n", sizes, timed=True) == [[0.7, 0.2, 0.5]]


@pytest.mark.parametrize("head", ["v,spot", "S,S,v"])
def test_a_named_column_is_never_taken_for_another(head):
    with pytest.raises(InputError, match="named S"):
        read(f"{head}\n{','.join(['0.5'] * (1 + head.count(',')))}\n", {"S": 1, "v": 1})


def test_interp_is_numpys_and_its_bounds_hold_every_knot():
    knots, values = [0, 0.3, 0.31, 0.32, 1], [1, 2, 9, -4, 0.5]
    scope = Scope(3, CPU, {"k": knots, "v": values}, timed=True)
    x = 2 * random().uniform(50, 3) - 0.5
    found = scope.formula("interp(x, k, v)", "f")(x)
    np.testing.assert_allclose(found, np.interp(x, knots, values), atol=1e-13)
    span = Interval(*torch.tensor([[0.1, 0.5], [0.4, 2]]).double())
    low, high = IntervalBounds(scope.tree("interp(t, k, v)", "f"), scope, [])(x[:2], span, {})[-1]
    np.testing.assert_allclose([low, high], [[-4, np.interp(0.5, knots, values)], [9, 0.5]])


def test_knots_come_from_the_columns_of_a_loggers_file():
    Path("log.csv").write_text(
        "Logger 7\n\nstamp;Time [s];T1 [C];T2 [C]\n12:00;0;20,5;1\n12:01;60;31,5;2\nTotal;60;52;3\n"
    )

    def given(column):
        own = {
            "s": {"file": "log.csv", "column": "time"},
            "T": {"file": "log.csv", "column": column},
        }
        return {"dim": 1, "domain": BOX, "equation": "laplace(u) = 0", "parameters": own}

    assert Problem(given("T1"), CPU).spec["parameters"] == {"s": [0, 60], "T": [20.5, 31.5]}
    with pytest.raises(InputError, match="T3"):
        Problem(given("T3"), CPU)
