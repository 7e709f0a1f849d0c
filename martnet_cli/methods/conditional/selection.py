"""A review of the solution to a boundary value problem, steady or with time."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from martnet_cli.base.deadline import Deadline, OutOfTimeError
from martnet_cli.base.random import Random
from martnet_cli.base.settings import ConditionalSettings, Settings
from martnet_cli.estimate.effort import HIGH_DIM, effort_after
from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.estimate.history import values_over_time
from martnet_cli.methods.common.least_squares import MAX_FEATURES, row_count
from martnet_cli.methods.common.review import EARLY_STEP, Candidate, Kept, ModelSelection
from martnet_cli.methods.common.samples import pinning_states
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.errors import error_field
from martnet_cli.methods.conditional.head_solve import NEWTON_STEPS, Collocation, solve_head
from martnet_cli.methods.conditional.places import Places
from martnet_cli.methods.conditional.separation.solve import separate
from martnet_cli.methods.conditional.spot_error import spot_error
from martnet_cli.methods.conditional.timed.at_point import at_point
from martnet_cli.methods.conditional.timed.states import fresh_paths
from martnet_cli.networks.features.heat_kernels import HeatKernelBasis
from martnet_cli.networks.features.ridges import Ridges
from martnet_cli.networks.features.separated import Separated
from martnet_cli.networks.model import Model
from martnet_cli.networks.network import Network, Span
from martnet_cli.paths.source import Source
from martnet_cli.structure.pairs import add_pairs
from martnet_cli.structure.spots import find_spots, inner_spots

WITHIN_REACH = 5
"""A head solve is tried during a run if the defect is within this factor of the tolerance."""
COSTLY_FEATURES, OUTDONE = 3000, 10
"""A solve of so many takes longer than a thousand steps. It is not made again at the end if the
earlier one still has this many times less defect than the body, which then adds little to it."""
DEFECT_OVER_ERROR = 10
"""What a steady model's defect usually is, over its error."""
MIN_TIMED_ROWS = 8000
"""With fewer, the corners of space and time that few states reach are left loose."""
MANY_ROWS = 8500
"""A solve with time that asks for more has columns for thin layers, and gets twice as many."""
RIVAL_POINTS, RIVAL_REPEATS = 32, 12
"""The paths that rank models with time. Above `HIGH_DIM` there are fewer, at the same cost."""
OTHER_TIMES, FAINTEST = 0.25, 1e-3
"""The relative error over all times counts so much, beside that at the far end, where the answer is
wanted most. It counts as if u there had not died down below this share."""
RANKING_SECONDS = 2.0
"""With less time left, paths would rank models no better than their defects do."""
WORTH_PATHS, MARGIN = 3000, 2.0
"""Paths judge a defect within this factor of the tolerance, and their error counts so much more."""
POLICIES, GAIN = 6, 0.5
"""Rounds of policy iteration, which end when one leaves this share of the defect."""
HOPEFUL = 0.2
"""Where a shaped model is to follow, the first round has to gain that much on this defect."""
CONTROLLED_STEPS = 3
"""Newton's steps in such a round, if each has to find the best controls."""
FIRST_SHARE = 0.15
"""Such a solve may take this share of `trainer.max_seconds`, or a short run would never train."""


class FieldSelection(ModelSelection):
    def __init__(
        self,
        step: int,
        last: bool,
        tolerance: float,
        places: Places,
        trains_shaped: bool,
        settings: Settings,
        source: Source | None,
        kept: Mapping[str, Kept],
        random: Random,
        deadline: Deadline,
    ) -> None:
        """`kept` has the reviewer's `first` and `best` models, once there have been such. If the
        run `trains_shaped`, the model at step 0 is a direct solver's."""
        super().__init__(step, last, tolerance)
        assert isinstance(settings.method, ConditionalSettings)
        self.places, self.problem, self.model = places, places.problem, places.model
        self.settings, self.solves = settings, settings.method.head_solve
        self.source, self.kept, self.random, self.deadline = source, kept, random, deadline
        self.trains_shaped = trains_shaped
        self.count = max(128, min(1024, 300_000 // self.problem.dim))
        self.fresh = self._fresh()

    def candidates(self) -> list[Candidate]:
        return [self._trained, self._solved, self._separated]

    def rank(self, model: Model, kept: Kept, latest: bool) -> float:
        self.deadline.check(RANKING_SECONDS)
        return self._error(model, self.step)

    def assessed(self, defect: float) -> float:
        """The defect that decides whether a solve, or a shaped model, ends the run.

        With time it is mostly at a few states that the solve did not reach. So if it is small, the
        error along paths stands in for it: over the region's variation, or over a point's value.
        And where u varies far more along paths than over the region, a small defect says little. So
        a run that could go on with a shaped model has the paths confirm it.
        """
        time = self.problem.time
        solved = (self.model.is_solved or self.model.is_shaped) and not self.last
        if self.model.has(HeatKernelBasis) and not self.model.is_solved:
            return min(defect, 1.0)  # only a solve follows a peak, so more is no divergence
        if self.trains_shaped and not (time or self.step):
            return min(defect, 1.0)  # the model is still a constant, which has no spread
        with suppress(NoEstimateError):
            has_time = self.deadline.left() > 0
            if (
                time
                and solved
                and has_time
                and self.tolerance < defect < WORTH_PATHS * self.tolerance
            ):
                return min(defect, MARGIN * self._relative_error())
            doubted = self.tolerance / WORTH_PATHS < defect < self.tolerance and not self.last
            if time and self.trains_shaped and doubted:
                return max(
                    defect, (MARGIN if solved else DEFECT_OVER_ERROR) * self._relative_error()
                )
        return defect

    def _relative_error(self) -> float:
        time = self.problem.horizon
        u = self.model.evaluate(time.at(time.draw(256, Random(self.problem.device)), time.length))
        size = float(u.std() if time.point is None else u.abs().mean())
        return self._error(self.model, 0) / (size + 1e-300)

    def _trained(self, rivals: list[Kept]) -> float | None:
        return self._defect() if self.step else None

    def _solved(self, rivals: list[Kept]) -> float | None:
        """At step 0 it is a rival even if there is no solve, as the model that nothing changed."""
        which: Span = "all" if self.step else "polynomial"
        columns = self.model.network.counts[which] if self.model.has(Network) else 0
        if self.solves and 1 < columns <= MAX_FEATURES and self._is_due(rivals):
            with suppress(OutOfTimeError):
                self._solve(which)
        return self._defect() if self.model.is_solved or not rivals else None

    def _is_due(self, rivals: list[Kept]) -> bool:
        """Early on, the head may gain the products of coupled pairs. And a body that has only
        begun to learn is often enough for ridges."""
        network = self.model.network
        if self.step == EARLY_STEP:
            budget = min(self.settings.network.pair_features, MAX_FEATURES - network.counts["all"])
            if self.model.has(Ridges) or add_pairs(self.problem, network, budget):
                return True
        if not self.step or rivals[0]["defect"] <= WITHIN_REACH * self.tolerance:
            return True
        best = self.kept.get("best", rivals[0])
        was_solved = bool(best["model"]["leaves.network.correction"].any())
        is_outdone = was_solved and OUTDONE * best["defect"] < rivals[0]["defect"]
        return self.last and not (is_outdone and network.counts["all"] > COSTLY_FEATURES)

    def _solve(self, which: Span) -> None:
        """With a control, each of the first solves moves the paths for the next."""
        rows = row_count(self.model.network.counts[which])
        least = HOPEFUL if self.trains_shaped else math.inf
        steered = self.problem.time and self.problem.equation.is_steered
        deadline = self.deadline.for_share(FIRST_SHARE) if self.trains_shaped else self.deadline
        is_brief = self.trains_shaped and self.problem.equation.controls
        for _ in range(POLICIES):
            steps = CONTROLLED_STEPS if is_brief else NEWTON_STEPS
            solve_head(self._fitted(rows), self.fresh, which, deadline, steps)
            if self.step or not steered:
                return
            self.fresh = self._fresh()
            defect = self._defect()
            if not self.tolerance / 10 < defect < GAIN * least:
                return
            least = defect

    def _separated(self, rivals: list[Kept]) -> float | None:
        """It stands alone, as any network's output is still zero.

        Polynomials cannot solve a problem that has gates, so there it is tried at once. For any
        other, pairs go first.
        """
        term, due = self.model.leaf(Separated), 0 if self.model.is_rough else EARLY_STEP
        needed = all(kept["defect"] >= self.tolerance for kept in rivals)
        if term is None or not (self.solves and self.step == due and needed):
            return None
        self.model.load_state_dict(self.kept.get("first", rivals[0])["model"])
        self.model.drop_solves()
        try:
            if not separate(self.problem, self.places.scales, term, self.deadline):
                return None
        except OutOfTimeError:
            return None
        if (defect := self._defect()) >= self.tolerance:
            # Its defect lies within a millionth of the seams, where some fresh points always fall.
            with suppress(NoEstimateError):
                error = self._error(self.model, 0) / self._spread()
                defect = min(defect, DEFECT_OVER_ERROR * error)
        return defect

    def _fresh(self) -> Collocation:
        """The states on which models are judged."""
        if self.problem.time:
            return self._on_own_paths(self.count)
        assert self.source is not None
        key = ("fresh", self.settings.seed, self.step)
        paths = self.source.plan.generate(self.problem, self.count // 2, *key)
        states = self.places.on_paths(paths, self.count, self.random)
        return self.places.collocation(states, self.random)

    def _fitted(self, rows: int) -> Collocation:
        """The states to which a solve is fitted."""
        problem, places, random = self.problem, self.places, self.random
        if problem.time:
            rows = max(MIN_TIMED_ROWS, rows * (2 if rows > MANY_ROWS else 1))
            return self._on_own_paths(min(rows, 20_000_000 // problem.dim))
        assert self.source is not None
        states = places.on_paths(self.source.pool(self.step), rows, random)
        pinning = pinning_states(problem, self.model.network.polynomials.degree, random)
        return places.collocation(states, random, pinning)

    def _on_own_paths(self, count: int) -> Collocation:
        """With time, paths follow any control that the model now implies."""
        problem, places, random = self.problem, self.places, self.random
        bold = problem.horizon.point is not None and problem.equation.is_steered
        paths = fresh_paths(problem, places.defect, min(512, count // 4), random, bold)
        return places.collocation(places.on_paths(paths, count, random), random)

    def _defect(self) -> float:
        """The defects on fresh states, in units of u and over its spread, bound the error."""
        return self.fresh.measure()[1] * self.places.scales.scale / self._spread()

    def _spread(self) -> float:
        u = self.model.evaluate(self.fresh.states[: self.count])  # those at a peak come after
        return max(float(u.std()), 1e-6 * float(u.abs().mean()), 1e-300)

    def _error(self, model: Model, step: int) -> float:
        """The RMS error along paths and at peaks, from a part of the closing estimate's effort."""
        problem, time = self.problem, self.problem.time
        effort = replace(effort_after(step // 4, problem, self.deadline), rounds=1, scouts=0)
        random, apart = Random(problem.device, "rivals", self.settings.seed), inner_spots(problem)
        if time:
            repeats = max(2, RIVAL_REPEATS * HIGH_DIM // max(HIGH_DIM, problem.dim))
            effort = replace(effort, points=RIVAL_POINTS, repeats=repeats)
            field = error_field(problem, model, effort, random, apart)
            if time.point is None:
                error = field.measure().rms
            else:
                error = at_point(field, with_rare=False).uncertainty
            overall = field.over_time().overall
            error = math.hypot(error, OTHER_TIMES * self._far_share(model) * overall)
        else:
            error = error_field(problem, model, effort, random, apart).measure().rms
        at_spots = (spot_error(Defect(problem, model), own, random) for own in find_spots(problem))
        return math.hypot(error, *(found.rms for found in at_spots))

    def _far_share(self, model: Model) -> float:
        """The size of u at the far end over that at all times, if it has died down."""
        far, other = (values_over_time(self.problem, model, own) for own in (True, False))
        return min(1.0, max(float(far.norm() / (other.norm() + 1e-300)), FAINTEST))
