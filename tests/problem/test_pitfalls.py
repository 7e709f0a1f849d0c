"""Input that is easy to misread, or to fall over."""

import math
from pathlib import Path

import h5py
import pytest
import yaml

from martnet_cli import InputError, solve
from martnet_cli.evaluation.checks import check_problem
from tests.helpers import BOX, TINY, built_in, martnet, problem, spec, summary_of

ROD = {"dim": 1, "domain": {"shape": "box", "low": 0, "high": 1}, "boundary": "u = x[0]"}
QUICK = ["trainer.steps=0", "trainer.figures=false"]


@pytest.mark.parametrize(
    "equation",
    [
        "div(where(u < 0.5, 1, 10)*grad(u)) = 0",
        "laplace(u + max(u - 0.5, 0)) = 0",
        "laplace(u) + div(floor(3*u)*x) = 0",
        "laplace(u) = laplace(sqrt((x[0] - 0.5)^2))",
        "laplace(u) = laplace(((x[0] - 0.3)^2)^0.5)",
        "laplace(u) = laplace(norm(x - 0.3))",
        "laplace(u) = laplace(acos(cos(5*x[0])))",
        "laplace(u) = grad(atan(1/(x[0] - 0.3)))[0]",
    ],
)
def test_a_jump_under_a_derivative_is_refused(equation):
    with pytest.raises(InputError, match=r"jumps at x = .*tanh"):
        check_problem(problem(**ROD, equation=equation))


@pytest.mark.parametrize(
    "equation",
    [
        "div(max(u, 0.5)*grad(u)) = 0",
        "div(where(u < 5, 1, 10)*grad(u)) = 0",
        "laplace(u) = laplace(norm(x - 0.3))",
        "laplace(u) = laplace(sqrt(x[0]^2 + 1e-4))",
    ],
)
def test_kinks_cones_and_jumps_out_of_reach_are_accepted(equation):
    assert check_problem(problem(domain=BOX, equation=equation, boundary="u = x[0]")) == []


def test_a_jump_that_only_the_solution_reaches_is_warned_of():
    given = ROD | {"equation": "div(where(u < 0.5, 1, 10)*grad(u)) = -8", "boundary": "u = 0"}
    found = summary_of(given, *QUICK)
    assert (found["verdict"], "where u = 0.5, and that jump is lost" in found["warnings"][0]) == (
        "poor",
        True,
    )


@pytest.mark.slow
def test_the_smoothed_jump_gives_the_right_value():
    """The integral of k up to u is linear in x."""
    given = ROD | {"equation": "div((5.5 + 4.5*tanh((u - 0.5)/0.2))*grad(u)) = 0"}
    u = solve(given, ["trainer.steps=500", "trainer.figures=false"])([0.5])
    integral = 5.5 * u + 0.9 * math.log(math.cosh((u - 0.5) / 0.2) / math.cosh(2.5))
    assert integral == pytest.approx(5.5 / 2, rel=1e-5)


@pytest.mark.parametrize("term", ["hessian(grad(u)[0])[0, 0]", "laplace(dot(grad(u), x))"])
def test_third_derivatives_are_refused(term):
    with pytest.raises(InputError, match="beyond those of a second-order"):
        problem(equation=f"laplace(u) + {term} = 6*x[0]")


@pytest.mark.parametrize(
    "data", ["exp(x[0])", "sqrt(1 + 6.38905609893*x[0])", "where(x[0] > 0.5, exp(1), 1)"]
)
def test_boundary_data_on_a_line(data):
    solution = solve(ROD | {"equation": "laplace(u) = u", "boundary": f"u = {data}"}, QUICK)
    assert solution([0.5]) == pytest.approx(math.exp(0.5), rel=1e-6)


def chained(count, step):
    return {"a0": "x[0]"} | {f"a{i + 1}": step.format(f"a{i}") for i in range(count)}


@pytest.mark.parametrize(
    "changes",
    [
        {"equation": "laplace(u) = a30"},
        {"equation": "div((1 + a30)*grad(u)) = a30*u", "boundary": "u = a30"},
        {"equation": "dt(u) = laplace(u) + t*a30", "time": {"end": 0.1}, "initial": "a30"},
    ],
)
def test_a_parameter_that_is_used_twice_is_worked_out_once(changes, capsys):
    """Otherwise this would take 2^30 times as long."""
    given = ROD | {"parameters": chained(30, "{0}*(1 - {0})")} | changes
    Path("p.yaml").write_text(yaml.safe_dump(given, sort_keys=False))
    assert martnet(capsys, "check", "problem=p.yaml")[0] == 0


def unions(count):
    return {"shape": "union", "of": [BOX, unions(count - 1)]} if count else BOX


@pytest.mark.parametrize(
    ("changes", "word", "message"),
    [
        ({}, "method=null", "method: a run needs one"),
        ({}, "experiment=none.yaml", "method: a run needs one"),
        ({}, "network=null", "network: a run needs one"),
        ({}, "~trainer", "trainer: a run needs one"),
        ({}, "sampler.file=.", "is a folder. Name a file"),
        ({"domain": unions(60)}, "seed=0", "side by side"),
        (
            {
                "parameters": chained(1000, "sin({})"),
                "equation": "dt(u) = laplace(u)",
                "time": {"end": 1},
                "initial": "a1000",
            },
            "seed=0",
            "long chain",
        ),
        ({"equation": "laplace(u) = trace(div(grad(u))*outer(x, x))"}, "seed=0", "linearly"),
        ({"dim": 2, "boundary": "u = x2"}, "seed=0", "the last is x[1]"),
    ],
)
def test_bad_input_names_its_cause(changes, word, message, capsys):
    Path("p.yaml").write_text(yaml.safe_dump(spec(**changes), sort_keys=False))
    Path("none.yaml").write_text("defaults: [override /method: null]")
    status, _, errors = martnet(capsys, "train", "problem=p.yaml", *TINY[:-1], *QUICK, word)
    assert (status, message in errors) == (2, True), errors


def test_valid_input_that_looks_like_something_else():
    made = built_in("sine2d", "+problem.parameters.b=[1,2]*x[0]", "+problem.parameters.c=[1,2][1]")
    assert (made.spec["parameters"]["b"], made.spec["parameters"]["c"]) == (
        "[1,2]*x[0]",
        "[1,2][1]",
    )
    made = problem(
        parameters={"mu": 1},
        time={"end": 1},
        equation="dt(u) + laplace(u) = 0",
        terminal="where(mu == 1, x[0], 0)",
    )
    assert made.time.data.scalar(made.domain.high[None]) == 1


@pytest.mark.parametrize("domain", [{"shape": "space"}, BOX])
def test_paths_from_another_region_are_refused(domain, capsys):
    given = spec(dim=1, domain=domain, time={"end": 0.1}, equation="dt(u) = laplace(u)", initial=1)
    given |= {"region": {"point": 0}, "boundary": "u = 1" if domain is BOX else None}
    Path("p.yaml").write_text(yaml.safe_dump(given))
    words = ["problem=p.yaml", "sampler.file=p.h5", "sampler.paths=100"]
    assert martnet(capsys, "paths", *words)[0] == 0
    for is_named in (True, False):
        status, _, errors = martnet(capsys, "train", *words, "problem.region.point=0.5", *QUICK)
        assert (status, "made for another region" in errors) == (2, True)
        assert martnet(capsys, "paths", *words)[0] == 0
        with h5py.File("p.h5", "r+") as handle:
            assert (handle.attrs.pop("region", None) is not None) == is_named
