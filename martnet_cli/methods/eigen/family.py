"""A family of eigenproblems. Members are solved one by one, and a polynomial joins them.

Each member has a plan of its own, so it follows cusps and wells that move with the parameters.
Further members, at random places, are held out of the polynomial and measure its error.
"""

import math
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.base.settings import Settings
from martnet_cli.base.team import Team
from martnet_cli.methods.eigen import sparse_grid
from martnet_cli.methods.eigen.held_out import Solved, judge_family, misses
from martnet_cli.methods.eigen.method import Eigen
from martnet_cli.methods.method import Method, Term
from martnet_cli.networks.build import build_model
from martnet_cli.networks.description import of_leaf
from martnet_cli.networks.members import Member, Members
from martnet_cli.problem.problem import Problem

STEPS_PER_MEMBER = 100
_MEMBERS = ((3, 48), (6, 24), (math.inf, 12))
"""Up to each dimension, the most that a run solves by default. They take a few minutes."""
HELD_OUT, FIRST_HELD_OUT, EVERY = 8, 2, 4
"""Two are solved at the start, and the others take every fourth turn."""
ROUGHER = 5.0
"""A member is solved afresh if its neighbour leaves it so many times the residual of such ones."""
LEVEL_SHARE, STATE_MULTIPLE = 0.02, 10.0
"""Of `trainer.tolerance`, the relative errors that eigenvalues and the ground state may have. The
first goes as the square of the second."""


class EigenFamily(Method):
    least_paths = None
    terms = ("held_out",)

    def __init__(
        self, problem: Problem, settings: Settings, team: Team, spec: dict[str, Any] | None = None
    ) -> None:
        super().__init__(problem, settings, team)
        self.count = problem.dim - problem.domain.moving
        self.plan = self._member([0.0] * self.count).plan
        spec = spec or of_leaf(problem, {"kind": Members.kind}, outputs=problem.eigenpairs).spec()
        self.model = build_model(problem.domain, spec, Random(problem.device))
        self.basis = self.model.the(Members)
        members = next(own for most, own in _MEMBERS if problem.domain.moving <= most)
        self.default_steps = STEPS_PER_MEMBER * members
        self.surpluses: dict[sparse_grid.Orders, float] = {}
        self.held_out: list[Solved] = []
        self.verdicts: list[dict[str, Any]] = []
        """Each member's own, with its parameters."""
        self.defect, self.residual = 1.0, 0.0
        """The second is the largest of the members that were solved afresh."""

    def _member(self, place: list[float]) -> Eigen:
        values, names = self._values(place), self.problem.coordinates
        try:
            member = Eigen(self.problem.member(values), self.settings, Team())
        except InputError as error:
            raise InputError(f"{error} (That is with {names.show_ranged(values)}.)") from None
        member.deadline = self.deadline
        return member

    def _values(self, place: list[float]) -> list[float]:
        ranges = self.problem.coordinates.ranged.values()
        return [a + (b - a) * (1 + z) / 2 for z, (a, b) in zip(place, ranges, strict=True)]

    def _solved(self, place: list[float]) -> Eigen | None:
        """By head solves alone. None if the time ran out, which may have spoilt it."""
        if (member := self._continued(place)) is None:
            member = self._member(place)
            member.start()
            self.residual = max(self.residual, member.review(0, last=True))
        member.settle()
        return None if self.verdicts and self.deadline.left() < 0 else member

    def _continued(self, place: list[float]) -> Eigen | None:
        """From the nearest member, if that has the same features and leads to a good solution."""
        if not self.basis.members:
            return None
        distances = [math.dist(place, own["place"]) for own in self.basis.members]
        near, member = (
            self.basis.each_member()[distances.index(min(distances))],
            self._member(place),
        )
        if near.spec != member.model.spec:
            return None
        member.start_from(near)
        return member if member.review(0, last=True) < ROUGHER * self.residual else None

    def start(self) -> None:
        self.on_leader(self._start)

    def _start(self) -> None:
        self._add((0,) * self.count)
        for _ in range(FIRST_HELD_OUT):
            self._hold_out()
        self._measure()

    def parameters(self) -> list[Tensor]:
        """Its members are solved one by one."""
        return []

    def backward(self, step: int) -> dict[str, Term]:
        turn, waiting = divmod(step, STEPS_PER_MEMBER)
        if not waiting:
            self.on_leader(lambda: self._take(turn))
        return {"held_out": Term(self.basis.levels.new_tensor(self.defect))}

    def _take(self, turn: int) -> None:
        is_met = self.defect < self.tolerance(turn * STEPS_PER_MEMBER)
        if len(self.held_out) < HELD_OUT and (is_met or turn % EVERY == EVERY - 1):
            self._hold_out()
        elif is_met:
            return
        else:
            self._add(sparse_grid.next_node(self.surpluses))
        self._measure()

    def _add(self, orders: sparse_grid.Orders) -> None:
        basis, place = self.basis, [sparse_grid.leja(order) for order in orders]
        if (member := self._solved(place)) is None:
            return
        solved = Solved.of(member, self._values(place))
        turn, surplus = torch.eye(self.problem.eigenpairs), 0.0
        if basis.members:
            turn, surplus = solved.turn_towards(basis), self._defect([solved])
        self.surpluses[orders] = sparse_grid.counted(orders, surplus, self.surpluses)
        self.verdicts.append(member.findings() | {"parameters": self._values(place)})
        described = Member(
            place=place,
            orders=list(orders),
            levels=member.eigenvalues(),
            turn=turn.tolist(),
            spec=member.answer.spec,
            domain=member.answer.domain.spec,
        )
        basis.add(described, member.answer)
        self._frame()

    def _frame(self) -> None:
        """Figures and grids show what any member's chart holds."""
        own, chart = slice(self.problem.domain.moving), self.basis.chart
        charts = [states.chart for states in self.basis.each_member()]
        low = torch.stack([each.center - each.reach for each in charts]).amin(0)
        high = torch.stack([each.center + each.reach for each in charts]).amax(0)
        chart.center[own], chart.reach[own] = (low + high) / 2, (high - low) / 2

    def _hold_out(self) -> None:
        """At the next place of a Latin hypercube."""
        random = Random(self.problem.device, self.settings.seed, "held out")
        cells = random.uniform(HELD_OUT, self.count).argsort(0)
        places = 2 * (cells + random.uniform(HELD_OUT, self.count)) / HELD_OUT - 1
        if member := self._solved(place := places[len(self.held_out)].tolist()):
            self.held_out.append(Solved.of(member, self._values(place)))

    def _measure(self) -> None:
        self.defect = self._defect(self.held_out) if self.held_out else 1.0

    def _defect(self, members: list[Solved]) -> float:
        """What the members' own errors explain does not count, since more would not help."""
        found = misses(self.basis, members)
        return max(found.beyond_noise / LEVEL_SHARE, float(found.states[0]) / STATE_MULTIPLE)

    def review(self, step: int, last: bool) -> float:
        """A run does not stop before all that are held out have been solved."""
        return self.defect if len(self.held_out) == HELD_OUT else max(self.defect, 1.0)

    def eigenvalues(self) -> list[float]:
        return self.basis.members[0]["levels"] if self.basis.members else []

    def findings(self) -> dict[str, Any]:
        return judge_family(self.basis, self.verdicts, self.held_out)

    def state(self) -> dict[str, Any]:
        return {
            "surpluses": [own if math.isfinite(own) else None for own in self.surpluses.values()],
            "held_out": [asdict(own) for own in self.held_out],
            "verdicts": list(self.verdicts),
            "residual": self.residual,
        }

    def load_state(self, state: dict[str, Any]) -> None:
        nodes = (tuple(own["orders"]) for own in self.basis.members)
        surpluses = (math.inf if own is None else own for own in state["surpluses"])
        self.surpluses = dict(zip(nodes, surpluses, strict=True))
        self.held_out = [Solved(**own) for own in state["held_out"]]
        self.verdicts, self.residual = list(state["verdicts"]), state["residual"]
        self._measure()
