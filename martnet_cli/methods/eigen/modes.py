"""The trees of eigenfunctions: the ground state is B(x) exp(N(x)), and the others are that times
f_k(x).

This form cannot collapse to zero, and its logarithm does not underflow. N is the network's first
output, and the `mixing` combines 1 and its other outputs into the f_k. B is the product of the
factors, and in `space` of exp(confinement), so that the state always decays. The confinement is
-q/2 for a quadratic q, or with a tail c it is c - sqrt(c^2 + c q), which is the same near the
centre and makes the decay exponential.

Two more trees serve the walkers. Up to constants, `log_ground` is the logarithm of the ground
state, and `log_squares` is that of the sum of all states' squares.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from martnet_cli.formulas.syntax import Node, name, total, written
from martnet_cli.networks.description import Description
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.products import Products
from martnet_cli.networks.model import CENTER, LOG_OF, Model
from martnet_cli.problem.problem import Problem


def of_exponential(
    problem: Problem, entry: Entry, tail: float | None, anchors: int, **facts: Any
) -> Description:
    """The `anchors` are points, and the logarithms of weights with which u^2 there adds up to its
    integral."""
    description, log_peak, precision = _scaled(problem, **facts)
    description.number("anchors", shape=[anchors, problem.dim + 1])
    count, network = problem.eigenpairs, description.network(entry)
    mixing = description.number("mixing", np.eye(count).tolist(), [count, count])
    ratios = written("M[0] + v[1:] @ M[1:]" if count > 1 else "M[0]", M=mixing, v=network)
    factors, logs = description.factors(entry["features"])
    confinement = [_confinement(precision, tail)] if problem.domain.kind == "space" else []
    first, log_factor = written("v[0]", v=network), total([*confinement, *logs])
    ground, log_ground = total([first, *confinement]), total([first, log_factor])
    description.trees = {
        "u": Node("*", (written("exp(g - p)", g=ground, p=log_peak), *factors, ratios)),
        "log": written("g - p + log(abs(f))", g=log_ground, p=log_peak, f=ratios),
        "log_factor": log_factor,
        "log_ground": log_ground,
        "log_squares": written("2*g + log(dot(f, f))", g=log_ground, f=ratios),
    }
    return description


def of_products(problem: Problem) -> Description:
    """States that separation of variables has found, which need no network."""
    description, log_peak, _ = _scaled(problem)
    products, logs = description.leaf("products", Products.none_yet()), name(LOG_OF + "products")
    description.trees = {
        "u": written("a*exp(-p)", a=products, p=log_peak),
        "log": written("a - p", a=logs, p=log_peak),
        "log_ground": written("a[0]", a=logs),
        "log_squares": Node("logsumexp", (written("2*a", a=logs),)),
    }
    return description


def _scaled(problem: Problem, **facts: Any) -> tuple[Description, Node, Node]:
    """States are divided by exp(log_peak). The ground state is highest at the `peak`, and in
    `space` it is about a Gaussian of this `precision`."""
    description = Description(problem, outputs=problem.eigenpairs, **facts)
    side = problem.dim if problem.domain.kind == "space" else 0
    description.number("peak", problem.domain.center.tolist(), [problem.dim])
    precision = description.number("precision", shape=[side, side])
    return description, description.number("log_peak"), precision


def _confinement(precision: Node, tail: float | None) -> Node:
    offset = written("x - c", c=name(CENTER))
    quadratic = written("dot(z @ P, z)", z=offset, P=precision)
    if tail is None:
        return written("-0.5*q", q=quadratic)
    return written("c*(1 - sqrt(1 + q/c))", c=tail, q=quadratic)


def ratios_of(output: Tensor) -> Tensor:
    """1 and the network's further outputs, which the mixing turns into the f_k."""
    return torch.cat([torch.ones_like(output[:, :1]), output[:, 1:]], 1)


@torch.no_grad()
def keep_norm(model: Model, dtype: torch.dtype = torch.float64) -> None:
    """Scale the ground state so that u^2 has the integral 1, if there are anchors."""
    if len(anchors := model.number("anchors")):
        terms = 2 * model.scalar("log_ground", anchors[:, :-1], dtype) + anchors[:, -1]
        model.number("log_peak").copy_(terms.logsumexp(0) / 2)
