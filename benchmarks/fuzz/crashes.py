"""Whole problem files drawn at random. Each must pass `check` and train, or be refused."""

import contextlib
import io
from pathlib import Path
from random import Random
from typing import Any

import yaml

from martnet_cli.cli.main import main as martnet
from martnet_cli.formulas.functions import ELEMENTWISE

BRIEFLY = [
    "trainer.steps=12", "trainer.max_seconds=4", "trainer.tolerance=0", "sampler.paths=500",
    "network.degree=4", "network.cross_features=30", "network.widths=[8,8]", "method.walkers=256",
]  # fmt: skip
WITHIN_RANGE = {
    **dict.fromkeys(["asin", "acos", "atanh", "tan"], "0.9*tanh({})"),
    **dict.fromkeys(["log", "log10", "log1p", "sqrt"], "1 + ({})^2"),
}
"""Most arguments are kept where their function has a value."""
OF_TWO = [
    "({} + {})", "({} - {})", "{}*{}", "{}/(2 + ({})^2)", "min({}, {})", "max({}, {})",
    "atan2({}, 2 + ({})^2)", "where({} > 0.2, {}, 0.5)", "clip({}, -0.5, 1 + ({})^2)",
    "where(x[0] > 0.1 & {} < 0.6, {}, 0)", "exp(-(({} - 0.3)/0.02)^2)*{}",
]  # fmt: skip
OF_X = [
    "sum(x)/d", "mean(x^2)", "prod(cos(x))", "norm(x - 0.1)", "dot(b, x)", "max(x)", "(b @ x)",
    "trace(outer(x, b))", "sum(diag(b) @ x)", "sum(eye(d) @ x)", "sum(linspace(0, 1, d)*x)",
]  # fmt: skip


def formula(rng: Random, dim: int, depth: int, more: tuple[str, ...] = ()) -> str:
    """`more` are further names that it may use."""
    if not depth or rng.random() < 0.15:
        coordinate = f"x[{rng.randrange(dim)}]"
        return rng.choice([coordinate, coordinate, rng.choice(OF_X), "0.4", *more, *more])
    first, second = (formula(rng, dim, depth - 1, more) for _ in range(2))
    if rng.random() < 0.45:
        return rng.choice(OF_TWO).format(first, second)
    function = rng.choice([*ELEMENTWISE, "softplus", "sign"])
    inner = WITHIN_RANGE.get(function, "{}") if rng.random() < 0.9 else "{}"
    return f"{function}({inner.format(first)})"


def domain(rng: Random, dim: int, may_be_open: bool) -> dict[str, Any]:
    box, ball = {"shape": "box", "low": -1, "high": 1}, {"shape": "ball", "radius": 1}
    aside = {"center": [rng.uniform(0.4, 1)] + [0] * (dim - 1), "radius": rng.uniform(0.3, 0.9)}
    planes = [[-float(i == j) for j in range(dim)] for i in range(dim)] + [[1.0] * dim]
    shapes: list[dict[str, Any]] = [
        box, box, ball, box | {"low": 0}, box | {"periodic": [0]},
        {"shape": "torus", "low": 0, "high": "2*pi"},
        {"shape": "polytope", "A": planes, "b": [0.5] * (dim + 1)},
        {"shape": "cylinder", "axis": 0, "radius": 1, "low": -1, "high": 1},
        {"shape": "level", "inside": "sum(x^4) < 1", "low": -1.1, "high": 1.1},
        {"shape": rng.choice(["union", "intersection", "difference"]), "of": [box, ball | aside]},
    ]  # fmt: skip
    corners = [[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]]
    shapes += [{"shape": "polygon", "vertices": corners}] * 2 * (dim == 2)
    return rng.choice(shapes + [{"shape": "space"}] * 3 * may_be_open)


def conditions(rng: Random, data: str) -> Any:
    kinds = [f"u = {data}", f"u = {data}", f"dn(u) + 2*u = {data}", f"dn(u) = {data}", "u = 0"]
    if rng.random() < 0.6:
        return rng.choice(kinds)
    return [{"where": "n[0] > 0.3", "condition": rng.choice(kinds)}, rng.choice(kinds)]


def operator(rng: Random, dim: int, more: tuple[str, ...]) -> str:
    k = f"(2 + tanh({formula(rng, dim, 1, more)}))"
    second = rng.choice([
        "laplace(u)", "0.1*laplace(u)", f"div({k}*grad(u))", f"{k}*laplace(u)",
        "trace((eye(d) + outer(b, b)) @ hessian(u))", "dot(1 + x^2, diag(hessian(u)))",
    ])  # fmt: skip
    drift = f" + {formula(rng, dim, 1, more)}*dot(b, grad(u))"
    return second + rng.choice(["", "", drift, " - dot(x, grad(u))"])


def with_markets(rng: Random, keys: dict[str, Any]) -> dict[str, Any]:
    """With names, a table, and some of controls, exercise dates and an infinite side."""
    dim, (left, right) = keys["dim"], keys["equation"].split(" = ")
    keys = keys | {"coordinates": {"S": 1, "q": dim - 1} if dim > 1 else ["S"]}
    right += f" + interp({'t' if 'time' in keys else 'S'}, [0, 0.02, 0.3], [0, 1, 0.4])"
    if rng.random() < 0.5:
        keys["controls"] = {"k": {"low": 0, "high": 1}, "m": {}}
        left += rng.choice([" + sup(k*u_SS + m*u_S - m^2)", " + inf(k*u_SS + m*u_S + cosh(m))"])
    elif given := keys.get("initial", keys.get("terminal")):
        right = right.replace("u^3", "u").replace("0.3*dot(grad(u), grad(u))", "0")
        keys["obstacle"] = {"condition": f"u >= {given} - 0.1", "at": [0.01, 0.04]}
    if "time" in keys and keys["domain"]["shape"] == "box" and rng.random() < 0.7:
        keys |= {"region": keys["domain"], "domain": keys["domain"] | {"high": "inf"}}
    return keys | {"equation": f"{left} = {right}"}


def problem_file(seed: int) -> dict[str, Any]:
    rng = Random(seed)
    dim, kind = rng.choice([1, 1, 1, 2, 2, 3, 5]), rng.choice(["steady", "time"] * 2 + ["modes"])
    shape, more = domain(rng, dim, kind != "steady"), ("t",) * (kind == "time")
    left, source, data = operator(rng, dim, more), *(formula(rng, dim, 2, more) for _ in range(2))
    right = rng.choice(["u", "u", "0", "u^3", "0.3*dot(grad(u), grad(u))"]) + f" + {source}"
    parameters = {"b": [round(rng.uniform(-1, 1), 2) for _ in range(dim)]}
    keys: dict[str, Any] = {"dim": dim, "domain": shape, "parameters": parameters}
    if kind == "steady":
        keys["equation"] = f"{left} = {right}"
    elif kind == "modes":
        keys["equation"], data = f"{left} - (dot(x, x) + tanh({source}))*u = -lam*u", "0"
        keys["eigenpairs"] = rng.choice([1, 1, 2])
    else:
        end, given = rng.choice(["initial", "terminal"]), formula(rng, dim, 2)
        keys["equation"] = f"{'-' * (end == 'initial')}dt(u) + {left} = {right}"
        keys |= {"time": {"end": rng.choice([0.05, 0.5])}, end: given}
        if rng.random() < 0.15:
            keys["obstacle"] = f"u >= {given} - 0.1"
        if shape["shape"] == "space":
            keys["region"] = rng.choice([{"point": 0.1}, {"shape": "ball", "radius": 0.5}])
    if seed % 5 == 4 and kind != "modes":
        keys = with_markets(Random(-seed), keys)
    is_closed = shape["shape"] in ("space", "torus") or (dim == 1 and "periodic" in shape)
    return keys if is_closed else keys | {"boundary": conditions(rng, data)}


def outcome(seed: int, folder: Path) -> str:
    """It begins with `trained`, `refused` or `failed`."""
    (file := folder / "problem.yaml").write_text(yaml.safe_dump(problem_file(seed)))
    shaped, figures = (str(bool(seed % own)).lower() for own in (3, 2))
    words = [f"problem={file}", f"hydra.run.dir={folder}", f"network.shaped={shaped}", *BRIEFLY]
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as said,
    ):
        status = martnet(["check", *words, "trainer.figures=false"])
        status = status or martnet(["train", *words, f"trainer.figures={figures}"])
    if not status:
        return "trained"
    return f"{'refused' if status == 2 else 'failed'}: {said.getvalue().splitlines()[-1]}"
