"""Rounds that each solve for the sources' weights, and add sources where the defect is largest.

A round that leaves the share q of the defect changes u by c, and leaves an error of about

    c q / sqrt(1 - q^2).

That holds if errors are in proportion to defects, and what is left is orthogonal to the change. It
grows without bound as the rounds stall.
"""

import logging
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.base.deadline import Deadline, OutOfTimeError
from martnet_cli.base.random import Random
from martnet_cli.base.records import joined
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.head_solve import solve_head
from martnet_cli.methods.conditional.sources.probes import Probes, anywhere_on, inside, on_boundary
from martnet_cli.methods.conditional.sources.sites import (
    Sites,
    Spread,
    at_centers,
    at_spots,
    placed,
)
from martnet_cli.networks.features.sources import sources_of
from martnet_cli.networks.model import Model
from martnet_cli.problem.domain_spec import NEAR
from martnet_cli.problem.traits import is_floating
from martnet_cli.structure.bodies import Bodies
from martnet_cli.structure.samples import ProblemSamples

log = logging.getLogger(__name__)
GROWTH, MIN_NEW = 1.5, 50
"""A round multiplies the sources by the first at most, and may always add the second."""
BULK, FINER = 0.9, 1.5
"""The points that hold this share of the squared defect get sources, so many times as close."""
LAST_GROWTH, MAX_ROUNDS = 1.25, 40
"""A round that could grow by less is not worth its time, nor is it compared with."""
DEARER = 3.0
"""A round takes up to so many times as long as the one before."""
MAX_LEFT, COMPARED = 0.99, 2
"""The largest q, and the earlier rounds that are compared with. One may change little by chance."""
WORST_DEFECT = 1000.0
"""However little the rounds change, they go on while the defect is this many times the goal."""
ROUNDING = 1e-9
"""Of the normal equations. No round is needed beyond it."""
POINTS = 8192
TOLD_AFTER, PROGRESS = 3.0, {"progress": True}
"""A round of so many seconds gets a line in the log."""


@dataclass(frozen=True)
class Outcome:
    """Of a round: the sources' number, the head, u at some fixed points, and the defect."""

    count: int
    head: Tensor
    u: Tensor
    defect: float

    def implied(self, before: "Outcome") -> tuple[float, Tensor]:
        """The RMS error that is left, and the change of the head since then at that size."""
        left = min(self.defect / (before.defect + 1e-300), MAX_LEFT)
        factor = math.nan if before is self else left / math.sqrt(1 - left**2)
        change = self.head - pad(before.head, (0, 0, 0, self.count - before.count))
        return factor * _rms(self.u - before.u), factor * change


class Growth:
    def __init__(
        self, samples: ProblemSamples, model: Model, random: Random, deadline: Deadline
    ) -> None:
        self.samples, self.problem, self.model = samples, samples.problem, model
        self.random, self.deadline = random, deadline
        self.defect, self.is_exact = Defect(self.problem, model), Bodies(samples).is_exact
        domain = self.problem.domain
        self.length = domain.extent / (NEAR if domain.near else 1)
        self.x, self.outcomes = self.problem.region.uniform(POINTS, random), list[Outcome]()

    def run(self, most: int, goal: float) -> str:
        """Until the relative error is under the `goal`, or there are the `most` sources. Returns
        the summary's `stopped_by`."""
        if not self.problem.domain.near:
            self.model.number("shift").fill_(self.samples.scales.shift)
        sites, goal = self._first(), max(goal, ROUNDING)
        for index in range(MAX_ROUNDS):
            began, kept = self.deadline.clock(), dict(self.model.state_dict())
            try:
                fresh, blame = self._solve(sites, self.deadline if index else Deadline())
            except OutOfTimeError:
                self.model.load_state_dict(kept)
                return "max_seconds"
            last, error = self.outcomes[-1], self._note_error()
            size = _rms(last.u) + 1e-300
            if self.deadline.clock() - began > TOLD_AFTER:
                log.info("%d sources  error %.1e", len(sites), error / size, extra=PROGRESS)
            if error <= goal * size and last.defect <= WORST_DEFECT * goal * size:
                return "tolerance"
            if index and self.deadline.left() < DEARER * (self.deadline.clock() - began):
                return "max_seconds"
            if LAST_GROWTH * len(sites) > most:
                break
            wanted = max(GROWTH * len(sites), len(sites) + MIN_NEW)
            wanted = most if LAST_GROWTH * wanted > most else wanted
            sites = joined([sites, self._more(fresh, blame, wanted - len(sites))])
        return "sources"

    def _first(self) -> Sites:
        """A few for each face, and some of all sizes for each narrow peak."""
        domain, pool = self.problem.domain, anywhere_on(self.problem, self.length, self.random)
        patches = [pool[pool.face == face].thinned(1.0) for face in pool.face.unique()]
        patches += at_spots(self.problem)
        return joined([at_centers(domain, pool), placed(domain, joined(patches), pool)])

    def _solve(self, sites: Sites, deadline: Deadline) -> tuple[Probes, Tensor]:
        """It starts from the last weights. Returns fresh points, and their blame."""
        network, sources = self.model.network, sources_of(self.model)
        known = network.correction[: network.counts["polynomial"]]
        sources.places, sources.depths = sites.places, sites.depths
        sources.soft = (sites.face < 0).double()
        network.recount()
        network.correct(torch.cat([known, network.correction[len(known) :]]))
        fit, fresh = self._probes(sites), self._probes(sites)
        solve_head(fit, fresh, "polynomial", deadline)
        (blame, defect), u = fresh.defects(), self.model.evaluate(self.x)
        u = u - u.mean() if is_floating(self.problem) else u
        head = network.correction[: network.counts["polynomial"]]
        if not (self.outcomes and head[len(known) :].eq(0).all()):  # else it was of no use
            self.outcomes.append(Outcome(len(sites), head, u, defect))
        return fresh, blame.nan_to_num(1e200, 1e200)

    def _probes(self, sites: Sites) -> Probes:
        """Sources that solve the equation need no points inside."""
        outer = on_boundary(self.problem, sites, self.length, self.random)
        patches = sites[sites.face < 0] if self.is_exact else sites
        inner = inside(self.problem, patches, self.length, self.random)
        return Probes(self.defect, outer, inner, self.length)

    def _more(self, fresh: Probes, blame: Tensor, most: float) -> Sites:
        order = blame.argsort(descending=True)
        squares = blame[order].cumsum(0)
        worst: Spread = fresh.points[order[: 1 + int((squares < BULK * squares[-1]).sum())]]
        worst = replace(worst, spacing=worst.spacing / FINER)
        return placed(self.problem.domain, worst.thinned(1.0, most), fresh.outer)

    def _note_error(self) -> float:
        """Leave it in the model. Returns its RMS, or nan if there is no round to compare with."""
        now, sources = self.outcomes[-1], sources_of(self.model)
        earlier = [own for own in self.outcomes if LAST_GROWTH * own.count <= now.count]
        implied = [now.implied(before) for before in earlier[-COMPARED:] or self.outcomes[:1]]
        error, sources.unsure = max(implied, key=lambda own: own[0])
        sources.doubt = self.x.new_tensor([error])
        return error


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
