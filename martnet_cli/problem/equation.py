"""An equation as the paths see it: L u = rate*u + source + nonlinear(u, grad u) - lam*weight*u.

The user's equation is multiplied by 1/2 or -1/2, so that `laplace(u)` gives Brownian motion.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.base.errors import InputError
from martnet_cli.formulas.algebra import NONLINEAR, degree, terms
from martnet_cli.formulas.formula import Formula, Scope
from martnet_cli.formulas.syntax import Node, number, total
from martnet_cli.jets.autograd import differentiate, gradient_of
from martnet_cli.jets.generator import Diffusion, Generator
from martnet_cli.jets.noise import jet_of
from martnet_cli.problem.controls import Controls, Function
from martnet_cli.problem.principal import take_second_order

UNKNOWNS = frozenset(["u", "grad(u)"])
MAX_EXPONENT = 500.0
STILL = 1e-200
"""The variance of a family's parameters. With it a matrix has a Cholesky factor, and needs no
jitter that would move them."""


@dataclass(frozen=True)
class Coefficients:
    """The linear part of the equation at the points `x`. The scalars have shape (N,).

    They have been multiplied by `pace`, as the nonlinear terms have to be.
    """

    x: Tensor
    generator: Generator
    rate: Tensor
    source: Tensor
    weight: Tensor
    pace: Tensor

    def __getitem__(self, rows: Tensor | slice) -> "Coefficients":
        scalars = (self.rate[rows], self.source[rows], self.weight[rows], self.pace[rows])
        return Coefficients(self.x[rows], self.generator[rows], *scalars)


def _without_overflow(node: Node) -> Node:
    """An exponential of u stays finite, so that a coefficient of 0 switches it off. Inside a
    molecule the term 0*sinh(u) meets a potential of thousands."""
    if node.op not in ("exp", "expm1", "sinh", "cosh") or node.names.isdisjoint(UNKNOWNS):
        return node
    ends = number(-MAX_EXPONENT), number(MAX_EXPONENT)
    return Node(node.op, (Node("clip", (*node.args, *ends)),))


class Equation:
    is_timed = False

    def __init__(
        self, tree: Node, scope: Scope, inside: Tensor, density: bool, controls: Controls | None
    ) -> None:
        """`inside` is one point of the domain, where the overall sign is read.

        A `density` without lam is taken as the ground state of the equation with a term lam*u.
        """
        self.dim, self.moving, self.controls = scope.dim, scope.coordinates.moving, controls
        self.policy: Callable[[Tensor], Tensor] | None = None
        """From points to the controls there. Without one they have their usual values."""
        self.is_density = density and "lam" not in tree.names
        self.is_eigen = density or "lam" in tree.names
        self.second_order, rest, self.divisor = take_second_order(tree, scope)
        """A second-order coefficient that depends on u, by which the equation has been divided."""
        by_degree: list[list[Node]] = [[], [], []]
        for term in terms(rest):
            by_degree[degree(term, UNKNOWNS)].append(term)
        self._free, self._linear, self._nonlinear = (
            Formula(total(group), scope, "equation", ["x", "lam", *sorted(UNKNOWNS)])
            for group in by_degree
        )
        bounded = self._nonlinear.tree.rewritten(_without_overflow)
        self._bounded = Formula(bounded, scope, "equation", ["x", "lam", *sorted(UNKNOWNS)])
        self.is_linear = not (by_degree[NONLINEAR] or controls)
        self.nonlinear_in_gradient = "grad(u)" in self._nonlinear.tree.names
        self.nonlinear_in_value = "u" in self._nonlinear.tree.names
        self.is_steered = self.nonlinear_in_gradient or controls is not None
        """Whether its paths depend on the solution."""
        self.has_first_order = "grad(u)" in self._linear.tree.names
        moving = total([term for term in by_degree[1] if "grad(u)" in term.names])
        self._transport = Formula(moving, scope, "equation", ["x", "lam", *sorted(UNKNOWNS)])
        of_u = {word for term in by_degree[1] if "u" in term.names for word in term.names}
        self._has_even_rate = of_u <= {"u", *scope.constants} and not self.nonlinear_in_value
        self.manufactured: Formula | None = None
        self.pace: Callable[[Generator], Tensor] | None = None
        """A further factor of the whole equation, from its own generator at each point."""
        self.idle: tuple[int, ...] = ()
        """Axes that the solution does not depend on. Their drift is left out."""
        self.factor = 0.5
        principal = self._principal(inside, {})
        if principal.diffusion.diagonal().sum() < 0:
            self.factor = -0.5
            principal = self._principal(inside, {})
        if controls and (self.is_eigen or self.divisor):
            raise InputError(
                "controls: they serve steady problems and those with time, whose diffusion is free "
                "of u, and neither eigenproblems nor densities."
            )
        if self.is_density and not self.is_linear:
            raise InputError("normalize: the equation of a stationary density must be linear in u.")
        if self.is_eigen:
            self._check_eigen_form(by_degree)
        varying = any(term.outer.varies or term.inner.varies for term in self.second_order)
        self.constant_principal = None if varying else principal
        is_matrix = principal.diffusion.value.ndim == 3
        self.varying_entries = self.dim**2 if varying and is_matrix else 0
        """Of the diffusion's full matrix, if each point has one to itself."""

    @property
    def formulas(self) -> list[Formula]:
        coefficients = [own for term in self.second_order for own in (term.outer, term.inner)]
        return [self._free, self._linear, self._nonlinear, *coefficients]

    @property
    def rate_varies(self) -> bool:
        """Whether the damping of a small change of u may differ from place to place."""
        return not self._has_even_rate or self.pace is not None

    def with_pace(self, pace: Callable[[Generator], Tensor] | None) -> "Equation":
        """The same equation, multiplied by this in place of any pace that it has."""
        other = copy.copy(self)
        other.pace = pace
        return other

    def under(self, function: Function) -> "Equation":
        """The same equation, with the controls that are best for this u."""
        if (controls := self.controls) is None:
            return self
        return self.with_policy(lambda x: controls.best(function, x).values)

    def with_policy(self, policy: Callable[[Tensor], Tensor] | None) -> "Equation":
        other = copy.copy(self)
        other.policy = policy
        return other

    def at_extremes(self) -> list["Equation"]:
        """With the usual controls, and with all at their lower and at their upper bounds."""
        if (controls := self.controls) is None:
            return [self]

        def extreme(side: int, x: Tensor) -> Tensor:
            bounds = controls.bounds(x)
            return torch.where(bounds[side].isinf(), bounds.usual + 4 * side - 2, bounds[side])

        return [self.with_policy(own) for own in (None, partial(extreme, 0), partial(extreme, 1))]

    def _chosen(self, x: Tensor) -> dict[str, Tensor]:
        return self.controls.by_name(self.policy(x)) if self.controls and self.policy else {}

    def generator(self, x: Tensor) -> Generator:
        return self._paced(x, self._own_generator(x, self._chosen(x)))[0]

    def own_diffusion(self, x: Tensor) -> Diffusion:
        """As it is written. Paths with time take it as zero where it is negative."""
        return self._principal(x, self._chosen(x)).diffusion

    def rate(self, x: Tensor) -> Tensor:
        """That of `at`, without the work of a source."""
        chosen = self._chosen(x) if self.controls and self.controls.in_rate else {}
        return self._linear_part(x, chosen)[1] * self._pace_at(x)

    def _pace_at(self, x: Tensor) -> Tensor:
        """It is that of the usual controls."""
        return self.pace(self._own_generator(x, {})) if self.pace else x.new_ones(1)

    def _paced(self, x: Tensor, generator: Generator) -> tuple[Generator, Tensor]:
        pace = self.pace(generator) if self.pace and not self.controls else self._pace_at(x)
        return generator.scaled(pace) if self.pace else generator, pace.expand(len(x)).contiguous()

    def diffusion_divergence(self, x: Tensor) -> Tensor:
        parts = [term.diffusion_divergence(x, self.factor) for term in self.second_order]
        return torch.stack(parts).sum(0)

    def conormal(self, x: Tensor, normal: Tensor, middle: Tensor) -> Tensor:
        """The vector whose product with grad u is the flux along the normal, up to a factor.

        Whatever stands outside a div plays no part in a jump, and is taken at `middle`. Points
        may have a time, along which there is no flux.
        """
        parts = [term.conormal(x, normal[:, : self.dim], middle) for term in self.second_order]
        return pad(self.factor * torch.stack(parts).sum(0), (0, x.shape[1] - self.dim))

    def at(self, x: Tensor) -> Coefficients:
        found = self._as_written(x)
        if self.manufactured is None:
            return found
        best = self.under(self.manufactured.scalar)._as_written(x) if self.controls else found
        u, gradient = differentiate(self.manufactured.scalar, x)
        Lu = jet_of(self.manufactured.scalar, x, best.generator, self.moving).Lf
        source = Lu - best.rate * u - self.nonlinear(best, u, gradient)
        if self.controls:  # the running cost stays, so that other controls do worse
            source = source + found.source - best.source
        return replace(found, source=source)

    def _as_written(self, x: Tensor) -> Coefficients:
        chosen = self._chosen(x)
        drift, rate, offset, weight = self._linear_part(x, chosen)
        principal = self.constant_principal or self._principal(x, chosen)
        source = offset - self.factor * self._free.scalar(x, chosen)
        generator, pace = self._paced(x, self._still(principal.pushed(drift)))
        return Coefficients(x, generator, pace * rate, pace * source, pace * weight, pace)

    def nonlinear(self, at: Coefficients, u: Tensor, gradient: Tensor | None) -> Tensor | float:
        if self.is_linear:
            return 0.0
        values = {"u": u} if gradient is None else {"u": u, "grad(u)": gradient[:, : self.dim]}
        return -self.factor * at.pace * self._bounded.scalar(at.x, values)

    def integrand(self, at: Coefficients, u: Tensor, gradient: Tensor | None) -> Tensor:
        """F, which L u equals at a solution. An eigenproblem's lam term is left to the caller."""
        return at.rate * u + at.source + self.nonlinear(at, u, gradient)

    def linearised(self, at: Coefficients, u: Tensor, gradient: Tensor | None) -> Coefficients:
        """The generator and rate of the equation that a small change of u obeys."""
        if self.is_linear:
            return at
        with torch.enable_grad():
            u = u.detach().requires_grad_()
            gradient = None if gradient is None else gradient.detach().requires_grad_()
            value = torch.as_tensor(self.nonlinear(at, u, gradient), device=u.device)
            pull = None if gradient is None else -gradient_of(value, gradient)
            rate = at.rate + gradient_of(value, u)
        return replace(at, generator=at.generator.pushed(pull), rate=rate)

    def _own_generator(self, x: Tensor, chosen: dict[str, Tensor]) -> Generator:
        generator = self.constant_principal or self._principal(x, chosen)
        drift = self._drift(x, chosen) if self.has_first_order else None
        return self._still(generator.pushed(drift))

    def _drift(self, x: Tensor, chosen: dict[str, Tensor]) -> Tensor:
        """That of `_linear_part`, from the terms in grad(u) alone."""
        with torch.enable_grad():
            gradient = x.new_zeros(()).expand(len(x), self.dim).requires_grad_()
            values = {"u": x.new_zeros(len(x)), "grad(u)": gradient}
            value = self._transport.scalar(x, values | chosen)
            return gradient_of(self.factor * value, gradient)

    def _still(self, generator: Generator) -> Generator:
        if generator.drift is None or not self.idle:
            return generator
        axes = torch.tensor(self.idle, device=generator.drift.device)
        return replace(generator, drift=generator.drift.index_fill(1, axes, 0))

    def _principal(self, x: Tensor, chosen: dict[str, Tensor]) -> Generator:
        first, *others = (term.at(x, self.factor, chosen) for term in self.second_order)
        for other in others:
            first = Generator(first.diffusion + other.diffusion, first.drift).pushed(other.drift)
        if self.moving < self.dim and first.diffusion.value.ndim == 3:
            faint = x.new_full([self.dim], STILL)
            faint[: self.moving] = 0
            return replace(first, diffusion=first.diffusion + Diffusion(faint[None], self.dim))
        return first

    def _linear_part(
        self, x: Tensor, chosen: dict[str, Tensor]
    ) -> tuple[Tensor | None, Tensor, Tensor, Tensor]:
        """Drift, rate, constant and weight, as exact derivatives of the affine terms at u = 0."""
        with torch.enable_grad():
            u, lam = (x.new_zeros(len(x), requires_grad=True) for _ in range(2))
            gradient = x.new_zeros(len(x), self.dim, requires_grad=True)
            values = {"u": u, "grad(u)": gradient, "lam": lam}
            value = self.factor * self._linear.scalar(x, values | chosen)
            rate = -gradient_of(value, u, keep_graph=self.is_eigen)
            drift = gradient_of(value, gradient) if self.has_first_order else None
            weight = abs(self.factor) * self.is_density - gradient_of(rate, lam)
            return drift, rate.detach(), -value.detach(), weight

    def _check_eigen_form(self, by_degree: list[list[Node]]) -> None:
        with_lam = [term for term in by_degree[1] if "lam" in term.names]
        if (
            self.nonlinear_in_gradient
            or "lam" in self._free.tree.names | self._nonlinear.tree.names
            or any(degree(term, {"lam"}) > 1 or "grad(u)" in term.names for term in with_lam)
        ):
            raise InputError(
                "equation: an eigenproblem must be linear in u, or with `normalize: l2` at least "
                "in grad(u), with lam only in a term such as lam*u or lam*w*u. If lam is meant as "
                "a given number, call it something else."
            )
