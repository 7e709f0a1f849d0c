"""How features make the solution of a problem with time: u = start + ramp * network."""

from typing import Any

from martnet_cli.formulas.syntax import Node
from martnet_cli.methods.common.timed_model import timed_spec
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.gluing import is_periodic
from martnet_cli.networks.features.timed import InTime, Ramp, Start, Traits
from martnet_cli.problem.traits import boundary_survey, faces_by_condition
from martnet_cli.structure.given_end import GivenEnd
from martnet_cli.structure.plan import Plan
from martnet_cli.structure.sums import Sums
from martnet_cli.structure.timing import Timing, is_smooth_in_x
from martnet_cli.structure.walls import WallLayers

DEGREES = {"scalars": (20, 16), "entries": (10, 7), "gates": (1, 12), "walls": (4, 6)}
"""Of the head's polynomials in each kind of feature, and the number of those in time."""
CLOCK_ALONE = (1, 8)
"""The same where there is none of those."""


def timed_form(plan: Plan) -> dict[str, Any]:
    """The model's description."""
    timing = plan.site.timing
    clock = timing.entry(Traits, [timing.tree("2*v - 1", v=timing.clock)])
    series = timing.entry(InTime, [timing.clock], groups=_groups(plan) or [[clock, *CLOCK_ALONE]])
    features = [*_start_and_ramp(plan), clock, *plan.features(), series]
    return timed_spec(plan.site.problem, plan.settings.network, features, polynomials=True)


def _start_and_ramp(plan: Plan) -> list[Entry]:
    """Where the given end disagrees with the walls, the start goes from one to the other if it can
    hold their formula. If not, the ramp stays open along them."""
    timing, walls = plan.site.timing, plan.followed(WallLayers)
    if walls is None or not timing.disagrees:
        gate, outside = None, None
    else:
        gate, outside = walls.survival([1.0]), _boundary_formula(timing)
    if outside is None:
        start = timing.entry(Start, [timing.start, timing.share], walls=None)
    else:
        start = timing.entry(Start, [timing.start, outside, timing.share], walls=gate)
    return [start, timing.entry(Ramp, [timing.clock], walls=gate, holds=outside is not None)]


def _groups(plan: Plan) -> list[list[Any]]:
    """The features whose polynomials, times those of the clock, are columns of the head."""
    found: dict[str, list[Entry]] = {}
    if sums := plan.followed(Sums):
        for key, trees in (("scalars", sums.scalars), ("entries", sums.entries)):
            if trees:
                found[key] = [plan.site.timing.entry(Traits, trees)]
    if given := plan.followed(GivenEnd):
        found["gates"] = given.features()
    if walls := plan.followed(WallLayers):
        found["walls"] = walls.features()
    return [[entry, *DEGREES[key]] for key, entries in found.items() for entry in entries]


def _boundary_formula(timing: Timing) -> Node | None:
    """The Dirichlet data, if they are one smooth formula on whole faces."""
    boundary, points = timing.problem.boundary, boundary_survey(timing.problem)
    faces = faces_by_condition(timing.problem)
    chosen = boundary.select(points)[boundary.absorbs(points)].unique().tolist()
    if len(chosen) > 1 or set(faces.fixed) & set(faces.free) or boundary.manufactured:
        return None
    entry = boundary.entries[chosen[0]]
    tree = Node("neg", (Node("/", (entry.rest.inlined(), entry.of_u.inlined())),))
    singular = not tree.ops.isdisjoint(["atan2", "log", "norm", "sqrt"])
    if singular or not timing.can_store(tree) or not is_smooth_in_x(tree):
        return None
    values = timing.jets(tree).values
    fits = values(timing.y).isfinite().all() and is_periodic(timing.time.domain, values)
    return tree if fits else None
