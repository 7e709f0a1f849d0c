"""The integral of f(x, u, grad u), with an uncertainty that includes the solution's own error.

For the model m and its correction c, it is the integral of

    f(x, m, grad m) + f_u c + f_p . grad c + a remainder of the second order in c.

Sobol's points give the first term. Paths give the next two, so a flux does not rest on the model's
own slope at the wall. The remainder is probed at the size that c is measured to have.
"""

import logging
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.deadline import Deadline
from martnet_cli.base.random import DeviceRandom, Random
from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.geometry.cubature import Nodes
from martnet_cli.methods.common.bounds import MARGIN, standard_error
from martnet_cli.methods.reduced import finer
from martnet_cli.networks.build import build_model
from martnet_cli.networks.features.sources import Sources, sources_of
from martnet_cli.networks.model import Model
from martnet_cli.networks.reduced import ReducedBasis
from martnet_cli.refining.correction import Correction
from martnet_cli.refining.fluxes import around_bodies
from martnet_cli.refining.integrand import Integrand
from martnet_cli.refining.points import ROUNDING, refusing, scout, what_limits
from martnet_cli.refining.quadrature import MIN_EFFECTIVE, Quadrature, sobol
from martnet_cli.refining.remainder import SAFETY
from martnet_cli.refining.slopes import Slopes, inside
from martnet_cli.refining.walkers import Walker, size_of, walker_for
from martnet_cli.refining.watch import Watch

log = logging.getLogger(__name__)
UNREFINED, UNREFINED_POINTS = 1e-6, 1 << 14
"""Without a tolerance the quadrature aims at this one, with at most so many points in a set."""
POOL = 1 << 14
"""The nodes from which a batch's starts are picked."""
PROBES = (1024, 16_384)
"""The nodes at which the correction's size is measured: more, if the remainder matters."""
OF_ROUNDS = 2.0
"""The error that rounds of sources imply is mostly within this factor of the true one."""
FOR_QUADRATURE = 0.5
"""Its share of the tolerance. The noises of the two parts add as squares."""


@dataclass(frozen=True)
class Integral:
    value: float
    uncertainty: float


@refusing()
def integrate(
    integrand: Integrand,
    tolerance: float | None,
    watch: Watch,
    seed: int = 0,
    relative_error: float | None = None,
) -> Integral:
    """Without a `tolerance` the value is the model's own, and what paths would add to it counts as
    uncertain. A run's own `relative_error` serves where there are no paths."""
    integrand = around_bodies(integrand)
    random = DeviceRandom(integrand.problem.device, "integrate", seed)
    quadrature = Quadrature(integrand, FOR_QUADRATURE * (tolerance or UNREFINED), random)
    quadrature.advance(lambda: None)
    if tolerance is None:
        quadrature.most = UNREFINED_POINTS
    added, unknown, limit = 0.0, 0.0, "that of the quadrature"
    try:
        if integrand.has_u and tolerance is None and integrand.model.has(ReducedBasis):
            unknown = _on_finer_grid(integrand, random)
        elif integrand.has_u and tolerance is None and _has_rounds(integrand.model):
            unknown = _by_rounds(integrand, relative_error, random)
        elif integrand.has_u:
            walker = walker_for(integrand.problem, integrand.model)
            change = Change(integrand, walker, random)
            added, unknown = change.measure(quadrature, tolerance, watch)
            limit = "what linearising the formula leaves out" if integrand.is_curved else limit
            limit = what_limits(walker) if change.remainder < unknown / 2 else limit
    except NoEstimateError as reason:
        if tolerance:
            raise
        unknown = _without_paths(integrand, relative_error, reason, random)
    if watch.stop is None:
        with watch.guarding():
            watch.finish([quadrature])
    if quadrature.effective < MIN_EFFECTIVE:
        log.warning(
            "The formula is next to 0 at all but about %.0f points. If it has a narrow peak, "
            "the uncertainty cannot be trusted.",
            quadrature.effective,
        )
    uncertainty = math.hypot(quadrature.uncertainty, unknown) + ROUNDING * quadrature.size
    uncertainty += integrand.cut_off
    if tolerance is None:
        return Integral(quadrature.value, uncertainty + abs(added))
    watch.warn_of_miss(uncertainty / max(quadrature.size, abs(added)), tolerance, limit)
    return Integral(quadrature.value + added, uncertainty)


def _on_finer_grid(integrand: Integrand, random: Random) -> float:
    basis = integrand.model.the(ReducedBasis)
    parameters = basis.scaled.low if integrand.parameters is None else integrand.parameters
    member = finer.Finer(integrand.problem, basis, Deadline(), random).member(parameters)
    return finer.SAFETY * _change_to(integrand, member, random)


def _has_rounds(model: Model) -> bool:
    return model.has(Sources) and bool(sources_of(model).doubt.isfinite().all())


def _by_rounds(integrand: Integrand, relative_error: float | None, random: Random) -> float:
    """Paths would be slow to show so small an error. Where the run's did show more than the rounds
    of sources imply, this grows with it."""
    problem, model = integrand.problem, integrand.model
    sources, other = sources_of(model), build_model(model.domain, model.spec, random)
    other.requires_grad_(False).load_state_dict(model.state_dict())
    head = model.network.correction.clone()
    head[: len(sources.unsure)] += sources.unsure
    other.network.correct(head)
    shown = (relative_error or 0) * size_of(problem, model) / (float(sources.doubt) + 1e-300)
    return OF_ROUNDS * max(1.0, shown) * _change_to(integrand, other, random)


def _change_to(integrand: Integrand, other: Model, random: Random) -> float:
    """How much the formula changes with that model, without any cancelling."""
    nodes = integrand.nodes(sobol(integrand.problem.dim, random)(POOL))
    own, theirs = (integrand(nodes, *integrand.known(nodes, each)) for each in (None, other))
    return float(nodes.weight @ (theirs - own).abs())


def _without_paths(
    integrand: Integrand, relative_error: float | None, reason: Exception, random: Random
) -> float:
    """What a change of u by twice that share could do. It says nothing about the gradient."""
    if relative_error is None or integrand.has_slopes:
        log.warning("The uncertainty leaves out the solution's own error, because %s.", reason)
        return 0.0
    log.info("The solution's own error is taken from the run's estimate, because %s.", reason)
    nodes = integrand.nodes(sobol(integrand.problem.dim, random)(POOL))
    u, gradient = integrand.known(nodes)
    moved = (1 + 2 * relative_error) * u
    change = integrand(nodes, moved, gradient) - integrand(nodes, u, gradient)
    return float(nodes.weight @ change.abs())


class Change:
    """What the model's correction does to the integral."""

    def __init__(self, integrand: Integrand, walker: Walker, random: Random) -> None:
        self.integrand, self.walker, self.random = integrand, walker, random
        self.problem, self.slopes = integrand.problem, Slopes(integrand.problem)
        self.remainder = 0.0

    def measure(
        self, quadrature: Quadrature, tolerance: float | None, watch: Watch
    ) -> tuple[float, float]:
        """The change, and its uncertainty. The quadrature goes on beside it."""
        share = math.sqrt(1 - FOR_QUADRATURE**2) * (tolerance or math.inf)
        size = self.problem.domain.low.new_full([1], quadrature.size)
        correction = Correction(self.walker, self._stencils, size, share, self.random)
        correction.least = self.integrand.least_paths
        with watch.guarding():
            if not len((nodes := self._pool()).x):
                raise NoEstimateError("too few points fall in the set")
            scout(self.walker, self._starts(nodes), self.random, watch)
            for count in PROBES if self.integrand.is_curved else ():
                self.remainder = correction.remainder = self._remainder(nodes, count, watch)
                if self.remainder < share * quadrature.size / 4:
                    break
            watch.finish([correction, quadrature])
        added, uncertainty = correction.result()
        return float(added), float(uncertainty)

    def _pool(self) -> Nodes:
        count = min(POOL, 2 ** int(math.log2(64 + 2_000_000 // self.problem.dim)))
        return self.integrand.nodes(sobol(self.problem.dim, self.random)(count))

    def _starts(self, nodes: Nodes) -> Tensor:
        return inside(self.problem, self.integrand.points(nodes))

    def _stencils(self, items: Tensor, level: int, random: Random) -> tuple[Tensor, Tensor]:
        """Nodes are picked by how much their error counts."""
        nodes = self._pool()
        by_value, by_slope = self.integrand.sensitivities(nodes)
        nearness = self.integrand.nearness(nodes)
        sizes = by_value.abs() + nearness * (by_slope / self.slopes.lengths).norm(dim=1) + 1e-100
        sizes = sizes * nearness ** (self.problem.dim - 2)
        chance = nodes.weight * sizes
        rows = random.choice(chance, len(items))
        y, share = self._starts(nodes[rows]), (chance.sum() / sizes[rows])[:, None]
        starts, weights = [y[:, None]], [by_value[rows, None]]
        if by_slope.any():
            if not by_value.any():
                starts, weights = [], []
            length = by_slope[rows].norm(dim=1, keepdim=True)
            pair, signs = self.slopes(y, (by_slope[rows] + 1e-100) / (length + 1e-100), level)
            starts, weights = [*starts, pair], [*weights, length * signs]
        return torch.cat(starts, 1), share * torch.cat(weights, 1)

    def _remainder(self, nodes: Nodes, count: int, watch: Watch) -> float:
        """The integral of |f(m + c) + f(m - c) - 2 f(m)|/2, for random c of the measured sizes."""
        random, dim, lengths = self.random, self.problem.dim, self.slopes.lengths
        nearness = self.integrand.nearness(nodes)
        y = self._starts(nodes[random.choice(nodes.weight * (nearness == 1), count)])
        value = self._size(y[:, None], y.new_ones(count, 1), watch) * random.signs(len(nodes.x))
        value, slope = value * nearness ** (dim - 2), 0 * nodes.x
        if self.integrand.has_slopes:
            size = self._size(*self.slopes(y, lengths * random.signs(count, dim), 1), watch)
            slope = size / lengths * random.directions(len(nodes.x), dim)
            slope = slope * nearness[:, None] ** (dim - 1)
        u, gradient = self.integrand.known(nodes)
        below, middle, above = (
            self.integrand(nodes, u + sign * value, gradient + sign * slope) for sign in (-1, 0, 1)
        )
        return SAFETY * float(nodes.weight @ ((below + above) / 2 - middle).abs().nan_to_num(0))

    def _size(self, starts: Tensor, weights: Tensor, watch: Watch) -> float:
        """A bound of the RMS of these differences, from products of independent samples."""
        first, second = (
            (weights * self.walker(starts, 1, self.random, watch.check).ends.mean(2)).sum(1)
            for _ in range(2)
        )
        products = first * second
        return math.sqrt(max(0.0, float(products.mean())) + MARGIN * standard_error(products))
