"""A member of a family, solved in the products of each axis's splines.

The martingale's increments are made orthogonal to every spline v. With the flux q . grad u out of
each cell, and its conductance k = q . n,

    integral of v w (F - L u) + that of v q . grad u on breaks + that of v k m on walls = 0,

where m is the misfit of the wall's condition. The weight w undoes whatever stands outside a div, so
that this is Galerkin's method once it is integrated by parts.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from martnet_cli.base.errors import RunError
from martnet_cli.geometry.domain import BoundaryPoints, Domain
from martnet_cli.jets.generator import Generator
from martnet_cli.methods.reduced.axis import Axis
from martnet_cli.methods.reduced.banded import solve_banded
from martnet_cli.networks.reduced import DEGREE
from martnet_cli.problem.problem import Problem

PENALTY = 1e14
"""On the misfit of a Dirichlet condition, over the domain's size. The grid fits the walls, so the
splines can meet it."""
AT_ONCE = 32_768

Terms = dict[tuple[int, ...] | None, Tensor]
"""At some nodes, the factor of each derivative of u, and under None the term that is free of u."""


class Grid:
    """Nodes are the products of each axis's. They are `inner`, or on a cell's side at a break.
    Those are `outer` if the domain ends there, and else `between`."""

    def __init__(self, problem: Problem, knots: list[list[float]]) -> None:
        self.problem, domain = problem, problem.domain
        self.axes = [Axis(own, domain.center[i], domain.half[i]) for i, own in enumerate(knots)]
        self.moving, self.shape = len(knots), [len(own.x) for own in self.axes]
        x, sides, weights = (
            torch.cartesian_prod(*(getattr(own, name) for own in self.axes)).view(-1, self.moving)
            for name in ("x", "side", "weight")
        )
        middle = domain.center[self.moving :]
        self.normal, self.weight = _with(sides, 0 * middle), weights.prod(1)
        self.x = _with(x, middle) - domain.probe * self.normal
        crossed = sides.count_nonzero(1).masked_fill(~domain.inside(self.x), -1)
        goes_on = domain.inside(self.x + 2 * domain.probe * self.normal)
        self.inner, self.between, self.outer = (
            own.nonzero()[:, 0]
            for own in (crossed == 0, (crossed == 1) & goes_on, (crossed == 1) & ~goes_on)
        )
        self.wall = _on_faces(domain, self.x[self.outer])
        self.volume = torch.where(crossed == 0, self.weight, 0).view(self.shape)
        self.volume /= self.volume.sum()
        self.is_weighted = any(
            term.outer.varies or (term.inner.varies and not term.divergence)
            for term in problem.equation.second_order
        )

    def values(self, coefficients: Tensor, splines: Sequence[Tensor] = ()) -> Tensor:
        """(..., nodes of each axis) from (..., splines of each axis), which may be others."""
        own = splines or [axis.splines[0] for axis in self.axes]
        return _by_axes(coefficients, [matrix.T for matrix in own])

    def mean_with_splines(self, values: Tensor) -> Tensor:
        """The mean over the domain of these values times each spline."""
        return _by_axes(values * self.volume, [axis.splines[0] for axis in self.axes])

    def norm(self, values: Tensor) -> Tensor:
        """The RMS over the domain."""
        return (values.square() * self.volume).flatten(-self.moving).sum(-1).sqrt()

    def solve(self, parameters: Tensor) -> Tensor:
        """The splines' coefficients."""
        fields: Terms = defaultdict(lambda: torch.zeros_like(self.weight))
        for nodes, terms in (
            *((own, self._inside) for own in self.inner.split(AT_ONCE)),
            (self.between, self._across),
            (self.outer, self._on_walls),
        ):
            if len(nodes):
                x = _with(self.x[nodes, : self.moving], parameters)
                for key, factor in terms(x, self.normal[nodes]).items():
                    fields[key][nodes] = self.weight[nodes] * factor
        free = _by_axes(fields.pop(None).view(self.shape), [own.splines[0] for own in self.axes])
        bands = sum(self._bands(key, own) for key, own in fields.items() if key and own.any())
        assert isinstance(bands, Tensor)
        if not (found := _solved(bands, -free)).isfinite().all():
            values = self.problem.coordinates.show_ranged(parameters.tolist())
            raise RunError(
                f"The solve on the grid is not finite{f', with {values}' if values else ''}. Check "
                "that each formula has a value everywhere, or try network.blocks=false."
            )
        return found

    def _bands(self, orders: tuple[int, ...], field: Tensor) -> Tensor:
        pairs = [axis.pairs[order] for axis, order in zip(self.axes, orders, strict=True)]
        return _by_axes(field.view(self.shape), pairs)

    def _flux(self, x: Tensor, normal: Tensor) -> Tensor:
        middle = _with(self.problem.region.deepest[None, : self.moving], x[0, self.moving :])
        return self.problem.equation.conormal(x, normal, middle)

    def _inside(self, x: Tensor, _: Tensor) -> Terms:
        at, weight = self.problem.equation.at(x), x.new_ones(())
        terms = terms_of(at.generator, self.moving)
        if self.is_weighted:
            way = torch.eye(x.shape[1])[0].to(x).expand_as(x)
            weight = self._flux(x, way)[:, 0] / (at.generator.diffusion.diagonal()[:, 0] / 2)
        others = {(0,) * self.moving: weight * at.rate, None: weight * at.source}
        return {**{orders: -weight * factor for orders, factor in terms.items()}, **others}

    def _across(self, x: Tensor, normal: Tensor) -> Terms:
        flux = self._flux(x, normal)
        return {along(axis, self.moving): flux[:, axis] for axis in range(self.moving)}

    def _on_walls(self, x: Tensor, normal: Tensor) -> Terms:
        domain, conductance = self.problem.domain, (self._flux(x, normal) * normal).sum(1)
        on_wall = _with(self.wall.x[:, : self.moving], x[0, self.moving :])
        met = self.problem.boundary.at(replace(self.wall, x=on_wall))
        weight = conductance * torch.where(met.fixed, x.new_tensor(PENALTY / domain.size), 1)
        slopes = conductance[:, None] * normal
        return {
            **{along(axis, self.moving): slopes[:, axis] for axis in range(self.moving)},
            (0,) * self.moving: weight * torch.where(met.fixed, 1, met.rate),
            None: -weight * met.value,
        }


def _with(x: Tensor, parameters: Tensor) -> Tensor:
    return torch.cat([x, parameters.expand(len(x), -1)], 1)


def _on_faces(domain: Domain, x: Tensor) -> BoundaryPoints:
    """Each point, put exactly on the face that it lies just behind. A test may be x == 0."""
    faces, gaps = torch.zeros_like(x[:, 0], dtype=torch.long), domain.gaps(x).abs()
    rows, near = (gaps < 2 * domain.probe).nonzero().T
    points, is_boundary = domain.touch(x[rows], near)
    is_boundary &= (points.x - x[rows]).norm(dim=1) < 8 * domain.probe
    faces[rows[is_boundary]] = near[is_boundary]
    return domain.touch(x, faces)[0]


def _by_axes(array: Tensor, matrices: list[Tensor]) -> Tensor:
    """Each of the last axes, times its own matrix."""
    for matrix in matrices:
        array = array.movedim(-len(matrices), -1) @ matrix
    return array


def _solved(bands: Tensor, right: Tensor) -> Tensor:
    """Each axis of `bands` runs over the offsets from the diagonal, and within each over the
    columns. A spline that lies outside the domain has none, and gets the coefficient 0."""
    bands = bands.reshape([own for count in right.shape for own in (2 * DEGREE + 1, count)])
    bands = bands.permute(*range(0, bands.ndim, 2), *range(1, bands.ndim, 2))
    diagonals = bands.reshape(-1, right.numel())
    diagonals[len(diagonals) // 2, ~diagonals.any(0)] = 1
    steps, below = torch.arange(-DEGREE, DEGREE + 1, device=right.device), right.new_zeros(1).long()
    for count in right.shape:
        below = (below[:, None] * count + steps).flatten()
    return solve_banded(diagonals, below, right.flatten()).view(right.shape)


def terms_of(generator: Generator, moving: int) -> dict[tuple[int, ...], Tensor]:
    """The factor of each derivative in it, by that one's order along each axis."""
    diffusion, terms = generator.diffusion, {}
    for first, second in product(range(moving), repeat=2):
        orders = tuple((axis == first) + (axis == second) for axis in range(moving))
        if first == second:
            terms[orders] = diffusion.diagonal()[:, first] / 2
        elif diffusion.value.ndim == 3:
            terms[orders] = diffusion.value[:, first, second]
    if generator.drift is not None:
        terms |= {along(axis, moving): generator.drift[:, axis] for axis in range(moving)}
    return terms


def along(axis: int, moving: int) -> tuple[int, ...]:
    """The orders of a first derivative."""
    return tuple(int(own == axis) for own in range(moving))
