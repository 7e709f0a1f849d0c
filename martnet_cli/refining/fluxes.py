"""The flux through whole bodies, as an integral over the space around them.

At an edge dn(u) has no bound, and neither points nor paths measure it well. If W is 1 on the bodies
and 0 on all other walls, the divergence theorem gives

    integral of dn(u) over the bodies = integral of grad W . grad u + W laplace(u) over the domain,

and the equation gives laplace(u). W changes only away from the walls, where u is smooth.
"""

from functools import reduce

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.cubature import Nodes, columns_for
from martnet_cli.geometry.shape import Shape
from martnet_cli.networks.features.sources import Sources, sources_of
from martnet_cli.refining.integrand import Integrand

Clauses = list[tuple[Shape, int]]
REACH = 1.5
"""W is 0 from this multiple of the bodies' largest half width on."""
FLAT = 0.1
"""It is 1 for this share of the way there or to another wall, and 0 for as much."""
STEP, WIDE_STEP = 1e-6, 0.04
"""Of its first differences, over the reach, and of its second ones, over the way."""
PATHS = 16_384
"""The fewest."""


def around_bodies(given: Integrand) -> Integrand:
    """That integral, if the `given` one is a multiple of such a flux. On balls it is taken only
    where it has a closed form, since points on a sphere are the more exact."""
    domain = given.problem.domain
    if given.faces is None or not given.has_slopes or not given.model.has(Sources):
        return given
    faces, clauses = set(given.faces), domain.shape.clauses()
    exposed = set(given.problem.region.surface.exposed.nonzero()[:, 0].tolist())
    own = [clause for clause in clauses if faces.intersection(domain.faces_of(clause[0]))]
    is_whole = exposed.intersection(f for shape, _ in own for f in domain.faces_of(shape)) == faces
    if not is_whole:
        return given
    random = Random(domain.device, "flux")
    nodes = given.nodes(random.uniform(256, columns_for(domain.dim)))
    u, gradient = random.normal(len(nodes.x)), random.normal(*nodes.x.shape)
    factors = given(nodes, u, gradient) / (gradient * nodes.normal).sum(1)
    diffusion = given.problem.equation.generator(nodes.x).diffusion
    if not (len(u) and diffusion.is_scalar and factors.allclose(factors[0], 1e-8, 0)):
        return given
    flux = Flux(given, float(factors[0]), own, [other for other in clauses if other not in own])
    is_round = all(isinstance(part, Ball) for shape, _ in own for part in shape.primitives())
    return given if is_round and flux.closed is None else flux


def _distance(clauses: Clauses, x: Tensor) -> Tensor:
    depths = (sign * shape.depth(x) for shape, sign in clauses)
    return reduce(torch.minimum, depths, torch.full_like(x[:, 0], torch.inf))


class Flux(Integrand):
    """A node's `normal` is the gradient of W."""

    def __init__(self, given: Integrand, factor: float, own: Clauses, others: Clauses) -> None:
        vars(self).update(vars(given))
        self.factor, self.own, self.others = factor, own, others
        self.is_curved, self.least_paths = not self.problem.equation.is_linear, PATHS
        lows, highs = map(torch.stack, zip(*(shape.bounds() for shape, _ in own), strict=True))
        self.reach = REACH * float((highs - lows).max()) / 2
        self.low, self.high = lows.amin(0) - self.reach, highs.amax(0) + self.reach
        if not (domain := self.problem.domain).near:
            self.low, self.high = self.low.maximum(domain.low), self.high.minimum(domain.high)
        self.closed = self._by_gauss()

    def _by_gauss(self) -> float | None:
        """Harmonic sources send their whole flux through the wall that they lie behind."""
        network, sources = self.model.network, sources_of(self.model)
        weights = network.correction[1 : network.counts["polynomial"], 0]
        others, own = weights.tensor_split([-sources.size])
        if len(others) or (charges := sources.charges(own)) is None:
            return None
        is_ours = _distance(self.own, sources.places) < 0
        is_theirs = _distance(self.others, sources.places) < 0
        if (is_ours & is_theirs).any() or any(sign > 0 for _, sign in self.own):
            return None
        return self.factor * float(charges[is_ours].sum())

    def _share(self, x: Tensor) -> Tensor:
        """W."""
        near = _distance(self.own, x)
        way = near / (near + _distance(self.others, x)).clamp_max(self.reach)
        s = ((1 - FLAT - way) / (1 - 2 * FLAT)).clamp(0, 1)
        return s**3 * (10 - 15 * s + 6 * s**2)

    def nodes(self, unit: Tensor) -> Nodes:
        x = self.low.lerp(self.high, unit[:, : self.problem.dim])
        x = x[self.problem.domain.inside(x)]
        x, step = x[_distance(self.own, x) < self.reach], STEP * self.reach
        moves = step * torch.eye(self.problem.dim).to(x)
        slopes = [(self._share(x + move) - self._share(x - move)) / (2 * step) for move in moves]
        weight = (self.high - self.low).prod() / len(unit)
        return Nodes(x, weight.expand(len(x)), torch.stack(slopes, 1))

    def sensitivities(self, nodes: Nodes) -> tuple[Tensor, Tensor]:
        """The term grad W . grad c of a correction c is taken as -laplace(W) c, since paths give
        values with far less noise than slopes. Wide differences see the kinks of W too."""
        x, (by_value, by_slope) = nodes.x, super().sensitivities(nodes)
        way = (_distance(self.own, x) + _distance(self.others, x)).clamp_max(self.reach)
        step, axes, middle = WIDE_STEP * way, torch.eye(self.problem.dim).to(x), self._share(x)
        changes = [self._share(x + step[:, None] * own) - middle for own in (*axes, *-axes)]
        laplacian = torch.stack(changes).sum(0) / step**2
        return by_value - self.factor * laplacian, by_slope - self.factor * nodes.normal

    def __call__(self, nodes: Nodes, u: Tensor, gradient: Tensor) -> Tensor:
        if not len(u):
            return u
        equation = self.problem.equation
        at = equation.at(nodes.x)
        rest = equation.integrand(at, u, gradient) - at.generator.transport(gradient)
        laplacian = 2 * rest / at.generator.diffusion.diagonal()[:, 0]
        return self.factor * ((nodes.normal * gradient).sum(1) + self._share(nodes.x) * laplacian)
