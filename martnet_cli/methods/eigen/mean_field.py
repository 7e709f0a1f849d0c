"""A term N(u) of an eigenproblem, seen as the potential V = N(u)/u that the state makes."""

import math

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from martnet_cli.jets.autograd import gradient_of
from martnet_cli.problem.equation import Coefficients
from martnet_cli.problem.problem import Problem

MIN_LOG = -200.0
"""log u is kept above this, so that N(u)/u is never 0/0."""
_RULE = [((float(t) + 1) / 2, float(w) / 2) for t, w in zip(*leggauss(12), strict=True)]


def at_zero(problem: Problem, x: Tensor) -> Coefficients:
    """The coefficients that a state feels where it is tiny."""
    return problem.equation.linearised(problem.equation.at(x), x.new_zeros(len(x)), None)


def potential(problem: Problem, x: Tensor) -> Tensor:
    """In the units of lam."""
    at = at_zero(problem, x)
    return (at.rate / at.weight).nan_to_num(math.inf)


def mean_field(problem: Problem, at: Coefficients, log_u: Tensor) -> Tensor:
    u = log_u.clamp_min(MIN_LOG).exp()
    return problem.equation.nonlinear(at, u, None) / u


def stiffness(problem: Problem, at: Coefficients, log_u: Tensor) -> Tensor:
    """dV/d(log u)."""
    with torch.enable_grad():
        log_u = log_u.detach().requires_grad_()
        return gradient_of(mean_field(problem, at, log_u), log_u)


def stored_energy(problem: Problem, at: Coefficients, log_u: Tensor) -> Tensor:
    """The term's share of the energy, over u^2: the integral of V(u sqrt(s)) over s from 0 to 1."""
    terms = [2 * t * weight * mean_field(problem, at, log_u + math.log(t)) for t, weight in _RULE]
    return torch.stack(terms).sum(0)
