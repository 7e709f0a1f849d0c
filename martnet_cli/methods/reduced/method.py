"""Learning a family from members that are solved on a grid.

The first members give the mean and the modes, which are their principal components. Each later one
gives one more example of the modes' amplitudes. Gradient steps fit the network to those, and a
review solves for its head. Members that are held out tell when to stop.
"""

import math
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.base.settings import Settings
from martnet_cli.base.team import Team
from martnet_cli.methods.method import NOT_LEARNED, Method, Term
from martnet_cli.methods.reduced.form import reduced_form
from martnet_cli.methods.reduced.grid import Grid
from martnet_cli.methods.reduced.head import corrections
from martnet_cli.methods.reduced.places import crowded
from martnet_cli.networks.build import build_model
from martnet_cli.networks.model import kinds_in
from martnet_cli.networks.network import Network
from martnet_cli.networks.reduced import ReducedBasis
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.blocks import Blocks
from martnet_cli.structure.plan import Plan, is_wanted
from martnet_cli.structure.samples import ProblemSamples

STEPS, BATCH = 5000, 256
"""With these a plate of 16 conductivities is learned to about 1e-3, in two minutes."""
FIRST, HELD, PER_MODE = 80, 1e-5, 2
"""The modes come from so many members. If they leave more than this share of another's change, they
come from so many for each mode."""
HELD_OUT, FIRST_SHARE, MIN_MEMBERS = 24, 0.4, 4
"""The first members may take this share of `trainer.max_seconds`, but for the fewest."""
DEFAULT_SPLINES, STEPS_PER_MEMBER, LAST_MEMBER = 1400, 4, 0.8
"""Further members come so often, on a grid of this size, until this share of the run is over."""
FAINTEST = 1e-10
"""A mode under this share of the solution is rounding."""
DEFECT_OVER_ERROR = 10.0
"""`trainer.tolerance` bounds a defect, and elsewhere the error is this much smaller, or more."""


def is_reduced(problem: Problem, settings: Settings, spec: dict[str, Any] | None) -> bool:
    """A stored run keeps its form."""
    if spec is not None:
        return ReducedBasis.kind in kinds_in(spec)
    return (
        is_wanted(Blocks, problem, settings) and Blocks(ProblemSamples(problem)).knots is not None
    )


class FromMembers(Method):
    """A row of `examples` or of `held_out` has a member's place in the cube of the ranges, the
    amplitudes of its modes, and the RMS of what they leave of it, both over the scale."""

    plan: Plan
    least_paths = None
    terms = ("misfit",)
    default_steps = STEPS

    def __init__(
        self, problem: Problem, settings: Settings, team: Team, spec: dict[str, Any] | None = None
    ) -> None:
        self.has_gauss_newton = not problem.coordinates.ranges
        super().__init__(problem, settings, team)
        self.plan = Plan(ProblemSamples(problem), settings)
        random = Random(problem.device, settings.seed, "weights")
        self.model = build_model(problem.domain, spec or reduced_form(self.plan), random)
        self.basis = self.model.the(ReducedBasis)
        self.grid = Grid(problem, self.basis.entry["knots"])
        self.ranges = problem.dim - problem.domain.moving
        size = math.prod(self.basis.counts) / DEFAULT_SPLINES
        self.every = max(1, round(STEPS_PER_MEMBER * size))
        self.examples = self.held_out = self.basis.table.new_zeros(0)
        if not self.ranges:
            self.default_steps = 0

    def unused_settings(self) -> tuple[list[str], str]:
        keys = ["loss"] if self.ranges else NOT_LEARNED
        return keys, "is solved on a grid. To do without that, set network.blocks=false"

    def start(self) -> None:
        self.on_leader(self._start)

    def _start(self) -> None:
        basis, grid = self.basis, self.grid
        if not self.ranges:
            basis.table[..., 0] = grid.solve(basis.scaled.low)
            return
        places = self._places(HELD_OUT + PER_MODE * basis.modes, self.random("members"))
        deadline, solved = self.deadline.for_share(FIRST_SHARE), list[Tensor]()
        for wanted in (HELD_OUT + FIRST, len(places)):
            while len(solved) < wanted and (deadline.left() > 0 or len(solved) < MIN_MEMBERS):
                solved.append(grid.solve(basis.scaled.parameters(places[len(solved)])))
            members, apart = torch.stack(solved), min(HELD_OUT, len(solved) // MIN_MEMBERS)
            self._find_modes(members[apart:])
            rows = torch.stack([self._row(*own) for own in zip(places, members, strict=False)])
            self.held_out, self.examples = rows[:apart], rows[apart:]
            if self.held_out[:, -1].max() < HELD:
                return

    def _places(self, count: int, random: Random) -> Tensor:
        return crowded(2 * random.uniform(count, self.ranges) - 1)[0]

    def _find_modes(self, members: Tensor) -> None:
        basis, grid, mean = self.basis, self.grid, members.mean(0)
        changes = members - mean
        values = (grid.values(changes) * grid.volume.sqrt()).flatten(1) / len(members) ** 0.5
        turn, sizes, _ = torch.linalg.svd(torch.linalg.qr(values.T, "r")[1].T)
        size = grid.norm(grid.values(mean)).hypot(sizes.norm())
        count = min(basis.modes, int((sizes > FAINTEST * size).sum()))
        mixes = turn[:, :count] / sizes[:count] / len(members) ** 0.5
        basis.table.zero_()
        basis.table[..., 0], basis.table[..., 1 : 1 + count] = mean, changes.movedim(0, -1) @ mixes
        basis.scale.fill_(max(sizes.norm(), FAINTEST * size, 1e-100))

    def _row(self, place: Tensor, member: Tensor) -> Tensor:
        basis, grid = self.basis, self.grid
        modes, change = basis.table[..., 1:], member - basis.table[..., 0]
        amplitudes = grid.mean_with_splines(grid.values(change)).flatten() @ modes.flatten(0, -2)
        rest = grid.norm(grid.values(change - modes @ amplitudes))
        return torch.cat([place, amplitudes / basis.scale, rest[None] / basis.scale])

    def backward(self, step: int) -> dict[str, Term]:
        if (network := self.basis.amplitudes) is None:  # there is nothing to learn
            return {"misfit": Term(0 * self.basis.scale)}
        random = self.random("step", step)
        if step % self.every == 0 and self.progress < LAST_MEMBER:
            (place,) = self._places(1, random)
            row = self._row(place, self.grid.solve(self.basis.scaled.parameters(place)))
            self.examples = torch.cat([self.examples, row[None]])
        network.correct(None)
        rows = self.examples[random.integers(len(self.examples), BATCH)].float()
        loss = self._misses(network, rows).square().sum(1).mean()
        loss.backward()
        return {"misfit": Term(loss.detach().sqrt())}

    def _misses(self, network: Network, rows: Tensor) -> Tensor:
        outputs: Tensor = network(rows[:, : self.ranges], rows.dtype)
        return outputs - rows[:, self.ranges : -1]

    def review(self, step: int, last: bool) -> float:
        network = self.basis.amplitudes
        return float(self.on_leader(lambda: self._solve_head(network))) if network else 0.0

    @torch.no_grad()
    def _solve_head(self, network: Network) -> float:
        """It keeps the head that suits the members that are held out, and returns their defect."""
        network.correct(None)
        options = list(corrections(network, *self.examples[:, :-1].tensor_split([self.ranges], 1)))
        defects = [self._defect(network, own) for own in options]
        return self._defect(network, options[defects.index(min(defects))])

    def _defect(self, network: Network, correction: Tensor) -> float:
        """It leaves the correction in the network. The error is over the variation of u."""
        basis, grid = self.basis, self.grid
        network.correct(correction)
        misses = torch.cat([self._misses(network, self.held_out), self.held_out[:, -1:]], 1)
        mean = grid.values(basis.table[..., 0])
        spread = grid.norm(mean - (mean * grid.volume).sum()).hypot(basis.scale)
        error = basis.scale * misses.square().sum(1).mean().sqrt()
        return DEFECT_OVER_ERROR * float(error / spread)

    def findings(self) -> dict[str, Any]:
        return {"notes": self.plan.notes(self.model)}

    def state(self) -> dict[str, Any]:
        return {"examples": self.examples, "held_out": self.held_out}

    def load_state(self, state: dict[str, Any]) -> None:
        self.examples, self.held_out = state["examples"], state["held_out"]
