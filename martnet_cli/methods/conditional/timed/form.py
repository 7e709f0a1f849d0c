"""How features make the solution of a problem with time: u = start + ramp * network."""

import math
from typing import Any

from martnet_cli.formulas.syntax import total, written
from martnet_cli.methods.common.timed_model import timed_degree, timed_entry
from martnet_cli.methods.conditional.form import shaped_description
from martnet_cli.networks.build import NO_BODY
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.description import Description, of_network
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.heat_kernels import HeatKernelBasis
from martnet_cli.networks.features.kinds import KINDS, build_features, role_of
from martnet_cli.networks.features.plain import Plain
from martnet_cli.networks.features.seams import CutSeam, EdgeSeam
from martnet_cli.networks.features.timed import (
    Clock,
    Fronts,
    InTime,
    Ramp,
    Start,
    Survival,
    Traits,
)
from martnet_cli.structure.corners import Corners
from martnet_cli.structure.given_end import GivenEnd
from martnet_cli.structure.interfaces import Interfaces
from martnet_cli.structure.jumps import Jumps
from martnet_cli.structure.plan import Plan
from martnet_cli.structure.sums import Sums
from martnet_cli.structure.timing import Timing
from martnet_cli.structure.walls import WallFormula, WallLayers

DEGREES = {"scalars": (20, 16), "entries": (10, 7), "gates": (1, 12), "walls": (4, 6)}
"""Of the head's polynomials in each kind of feature, and the number of those in time."""
CLOCK_ALONE = (1, 8)
"""The same where there is none of those."""
ORDERS = 8
"""Of the clock's polynomials that multiply a column of x alone."""
VARYING_DIM, VARYING_COLUMNS, VARYING_ORDERS = 3, 18, 3
"""Up to this dimension gates become columns too: so many times one structure's functions of x, with
so many of the clock's polynomials."""


def timed_form(plan: Plan) -> dict[str, Any]:
    """The model's spec. That of a shaped model has a direct solver's under the key `first`."""
    problem, timing, network = plan.samples.problem, plan.samples.timing, plan.settings.network
    clock = timing.entry(Traits, [written("2*v - 1", v=timing.clock)])
    series = timing.entry(InTime, [timing.clock], groups=_groups(plan) or [[clock, *CLOCK_ALONE]])
    start, ramp = _start_and_ramp(plan)
    found = [_fitted(entry, timing, ramp) for entry in plan.features()]
    if any(plan.followed(own) for own in (Corners, Jumps, Interfaces)):
        found += _varying(plan, found)
    if any(role_of(entry) == "column" and entry.get("in_space") for entry in found):
        # Those columns are made to go with polynomials of x, so these take the same clock.
        found.append(_fitted(_plain(plan, plan.samples.columns), timing, ramp))
        network = network.model_copy(update={"cross_features": 0})
    entry = timed_entry(problem, network, [start, ramp, clock, *found, series], polynomials=True)
    if (shaped := shaped_description(plan)) is None:
        return _with_offset(of_network(problem, entry), timing)
    shaped.leaf("ramp", ramp)  # it weighs the residuals
    first = _with_offset(of_network(problem, entry | NO_BODY), timing)
    return _with_offset(shaped, timing) | {"first": first}


def _with_offset(description: Description, timing: Timing) -> dict[str, Any]:
    """u gains the share of the time that is left, times an offset that corrects it at a point."""
    share = description.leaf("share", timing.entry(Traits, [timing.share]))
    added = written("c*s[0]", c=description.number("offset"), s=share)
    for tree in {"u", "base"}.intersection(description.trees):
        description.trees[tree] = total([description.trees[tree], added])
    return description.spec()


def _plain(plan: Plan, budget: int) -> Entry:
    problem = plan.samples.problem
    degree = timed_degree(problem, plan.settings.network)
    while degree and math.comb(problem.dim + degree, degree) > budget:
        degree -= 1
    return Plain.of(degree - degree % 2 * (problem.domain.kind == "torus"))


def _varying(plan: Plan, found: list[Entry]) -> list[Entry]:
    """The gates of layers and seams as columns, with amplitudes that vary with x and the clock."""
    timing, chart = (
        plan.samples.timing,
        Chart(plan.samples.problem.horizon.domain, levels_off=False),
    )
    kinds = (Survival.kind, Fronts.kind, EdgeSeam.kind, CutSeam.kind)
    gates = [entry for entry in found if entry["kind"] in kinds]
    if not gates or plan.samples.problem.dim > VARYING_DIM:
        return []
    gates = [entry | {"role": "column"} for entry in gates]
    count = sum(own.size for own in build_features(chart, gates, "column"))
    more = {
        "varying": _plain(plan, VARYING_COLUMNS * plan.samples.columns // (count * VARYING_ORDERS)),
        "over_time": timing.entry(Clock, [timing.clock], orders=VARYING_ORDERS),
    }
    return [entry | more for entry in gates]


def _fitted(entry: Entry, timing: Timing, ramp: Entry) -> Entry:
    """A feature of x alone stays as it is at all times, and its weight changes with the clock."""
    if entry["kind"] == HeatKernelBasis.kind:
        return entry | {"unramped": ramp}
    if KINDS[entry["kind"]].has_time:
        return entry
    entry = entry | {"in_space": True}
    if role_of(entry) == "column":
        return entry | {"over_time": timing.entry(Clock, [timing.clock], orders=ORDERS)}
    return entry | {"role": "input"} if role_of(entry) == "coordinate" else entry


def _start_and_ramp(plan: Plan) -> tuple[Entry, Entry]:
    """Where the given end disagrees with the walls, the start goes from one to the other if they
    have one formula. The ramp then closes on them if that is built in, and else stays open."""
    timing, walls = plan.samples.timing, plan.followed(WallLayers)
    gate = walls.survival([1.0]) if walls and timing.disagrees else None
    if outside := WallFormula(plan.samples).formula:
        start = timing.entry(Start, [timing.start, outside], walls=gate)
    else:
        start = timing.entry(Start, [timing.start], walls=None)
    holds = plan.followed(WallFormula) is not None
    return start, timing.entry(Ramp, [timing.clock], walls=gate, holds=holds)


def _groups(plan: Plan) -> list[list[Any]]:
    """The features whose polynomials, times those of the clock, are columns of the head."""
    found: dict[str, list[Entry]] = {}
    if sums := plan.followed(Sums):
        for key, trees in (("scalars", sums.scalars), ("entries", sums.entries)):
            if trees:
                found[key] = [plan.samples.timing.entry(Traits, trees)]
    if given := plan.followed(GivenEnd):
        found["gates"] = given.features()
    if walls := plan.followed(WallLayers):
        found["walls"] = walls.features()
    return [[entry, *DEGREES[key]] for key, entries in found.items() for entry in entries]
