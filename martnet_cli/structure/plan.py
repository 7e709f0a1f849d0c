"""The plan: which structures serve which kinds of problem, and which exclude each other."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any, TypeVar

from martnet_cli.base.settings import NetworkSettings, Settings
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.kinds import role_of
from martnet_cli.networks.model import Model, kinds_in
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.approach import Focus
from martnet_cli.structure.blocks import Blocks
from martnet_cli.structure.bodies import Bodies
from martnet_cli.structure.constant import ConstantByBump, ConstantByLayers
from martnet_cli.structure.corners import Corners, ReentrantWalls
from martnet_cli.structure.cusps import DistancesAlone, RootedDistances
from martnet_cli.structure.events import Events
from martnet_cli.structure.given_end import GivenEnd
from martnet_cli.structure.idle import Idle
from martnet_cli.structure.interfaces import Interfaces
from martnet_cli.structure.jumps import Jumps
from martnet_cli.structure.pairs import CoupledPairs
from martnet_cli.structure.peaks import Peaks
from martnet_cli.structure.ridges import Symmetry
from martnet_cli.structure.rounds import Rounds
from martnet_cli.structure.samples import Kind, ProblemSamples, kind_of
from martnet_cli.structure.separation import Separation
from martnet_cli.structure.shaping.structure import Shaping
from martnet_cli.structure.structure import Structure
from martnet_cli.structure.sums import Sums
from martnet_cli.structure.walls import WallFormula, WallLayers

S = TypeVar("S", bound=Structure)


@dataclass(frozen=True)
class Cell:
    """What is done about a structure, unless one of the `settings` is at a value in `_OFF`.

    A cell that `does` nothing is empty: the structure is still sought, and the run says that it
    was not followed.
    """

    does: str | None
    settings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Row:
    """A kind has no cell if the structure has no meaning there. A structure is followed only with
    all those that it `needs`, and with none of those that it `gives_way_to`. If one is followed
    that stands `alone`, no other is sought. One that is made `of_gaps` to the walls is not sought
    in a mesh, which has no smooth ones."""

    structure: type[Structure]
    steady: Cell | None = None
    time: Cell | None = None
    modes: Cell | None = None
    gives_way_to: tuple[type[Structure], ...] = ()
    needs: tuple[type[Structure], ...] = ()
    alone: bool = False
    of_gaps: bool = False

    def cell(self, kind: Kind) -> Cell | None:
        return {"steady": self.steady, "time": self.time, "modes": self.modes}[kind]


EMPTY = Cell(None)
_GATES, _DEGREE, _SOLVES = "network.gates", "network.degree", "method.head_solve"
_CONSTRAINT, _SHAPED, _BLOCKS = "method.constraint", "network.shaped", "network.blocks"
_SOURCES = "network.sources"
_OFF = (False, 0, "penalty")
_ROUNDS = Cell("each gets a radial coordinate", (_DEGREE,))
_CORNERS = Cell("polar coordinates and their polynomials, with points of their own", (_DEGREE,))
_JUMPS = Cell("gates hold the angle across each, with points of their own", (_GATES,))
_PEAKS = Cell("Gaussians of all widths, with points of their own", (_GATES, _SOLVES))
_INTERFACES = Cell("functions with a kink there, and a condition on the flux")

PLAN = (
    Row(
        Blocks,
        steady=Cell("solved on a grid, as are a family's members", (_BLOCKS, _GATES, _SOLVES)),
        alone=True,
    ),
    Row(
        Bodies,
        steady=Cell("point sources behind the walls, added where needed", (_SOURCES, _SOLVES)),
        alone=True,
    ),
    Row(
        Idle,
        steady=Cell("left out of the paths and the model", ("method.drop_idle",)),
        time=EMPTY,
        modes=EMPTY,
    ),
    Row(
        Symmetry,
        steady=Cell("the model sees those numbers alone", ("network.symmetry",)),
        time=EMPTY,
        modes=EMPTY,
        # Their columns are made to go with the polynomials of single coordinates.
        gives_way_to=(Peaks, Interfaces),
    ),
    Row(
        Rounds,
        steady=_ROUNDS,
        time=_ROUNDS,
        modes=_ROUNDS,
        gives_way_to=(Symmetry, DistancesAlone),
    ),
    Row(Corners, steady=_CORNERS, time=_CORNERS, modes=_CORNERS),
    Row(
        ReentrantWalls,
        modes=Cell("a factor of the model vanishes on the walls, and as u does at the corners"),
        needs=(Corners,),
    ),
    Row(
        Shaping,
        steady=Cell(
            "the model is made of the walls' data and their distances",
            (_SHAPED, _GATES, _CONSTRAINT),
        ),
        time=Cell("the networks correct it from within", (_SHAPED, _GATES)),
        gives_way_to=(Symmetry, Corners, Peaks, Interfaces),
        of_gaps=True,
    ),
    Row(Events, time=Cell("the model, the states and the estimate take them at their own scale")),
    Row(Sums, time=Cell("they become inputs, and their polynomials columns")),
    Row(GivenEnd, time=Cell("the model starts from it, smoothed as the diffusion smooths it")),
    Row(
        WallLayers,
        steady=Cell("gates and inputs hold what is sharp there", (_GATES,)),
        time=Cell("gates hold the layers that grow from them"),
        modes=Cell("a factor of the model vanishes on them"),
        gives_way_to=(ReentrantWalls,),
        of_gaps=True,
    ),
    Row(Jumps, steady=_JUMPS, time=_JUMPS, gives_way_to=(Shaping,), of_gaps=True),
    Row(Peaks, steady=_PEAKS, time=_PEAKS, modes=_PEAKS),
    Row(Interfaces, steady=_INTERFACES, time=_INTERFACES, modes=_INTERFACES),
    Row(
        WallFormula,
        time=Cell("built in by a factor that vanishes there"),
        needs=(WallLayers,),
        # The factor would multiply their features too, and spoil their shapes.
        gives_way_to=(Corners, Peaks, Interfaces),
    ),
    Row(
        ConstantByLayers,
        steady=Cell("built in by the layers' gates", (_CONSTRAINT,)),
        needs=(WallLayers,),
        gives_way_to=(Shaping, Jumps, Interfaces),  # their gates do not vanish on the walls
    ),
    Row(
        ConstantByBump,
        steady=Cell("built in by a factor that vanishes there", (_CONSTRAINT,)),
        # The factor would multiply their features too, and spoil their shapes.
        gives_way_to=(WallLayers, Shaping, Jumps, Peaks, Interfaces),
    ),
    Row(
        RootedDistances,
        modes=Cell("they become coordinates, and a factor holds each cusp", (_GATES,)),
        gives_way_to=(DistancesAlone,),
    ),
    Row(DistancesAlone, modes=Cell("the model sees them alone, with their cusps", (_GATES,))),
    Row(
        CoupledPairs,
        steady=Cell(
            "they get products of their own, if the first solve is not enough",
            ("network.pair_features", _DEGREE, _SOLVES),
        ),
        time=EMPTY,
        modes=EMPTY,
        gives_way_to=(Symmetry,),
    ),
    Row(
        Separation,
        steady=Cell(
            "solved one axis at a time, if the data allow it", ("network.separation", _SOLVES)
        ),
        time=EMPTY,
        modes=Cell(
            "solved one axis at a time, for excited states and in one dimension",
            ("network.separation", _SOLVES),
        ),
        gives_way_to=(Interfaces,),
    ),
)
"""A model's features are in this order."""
_ROWS = {row.structure: row for row in PLAN}
_KINDS = {
    "steady": "in steady problems",
    "time": "in problems with time",
    "modes": "in eigenproblems and densities",
}


def is_wanted(structure: type[Structure], problem: Problem, settings: Settings) -> bool:
    """Whether the structure serves this kind of problem, and no setting turns it off."""
    cell = _ROWS[structure].cell(kind_of(problem))
    return cell is not None and cell.does is not None and not _turned_off(cell, settings)


def _turned_off(cell: Cell, settings: Settings) -> str | None:
    """The setting that does, as it would be typed."""
    for key in cell.settings:
        if (value := attrgetter(key)(settings)) in _OFF:
            return f"{key}={str(value).lower()}"
    return None


def held_by(model: Model, problem: Problem) -> list[Structure]:
    """The structures that a model has features for, which give it its points and weights. A shaped
    model takes those of the direct solver's that went first."""
    samples, kinds = ProblemSamples(problem), kinds_in(model.spec.get("first", model.spec))
    return [
        made(samples)
        for made in _ROWS
        if made.name in kinds or any(own.kind in kinds for own in made.marks)
    ]


def plain_coordinates(problem: Problem, network: NetworkSettings) -> list[Entry]:
    """For the methods that are there for comparison, which follow no plan."""
    if not network.degree:
        return []
    samples = ProblemSamples(problem)
    found = [*Rounds(samples).features(), *Corners(samples).features()]
    return [entry for entry in found if role_of(entry) == "coordinate"]


class Plan:
    """The table, applied to one problem."""

    def __init__(self, samples: ProblemSamples, settings: Settings) -> None:
        self.samples, self.settings = samples, settings
        rows = [row for row in PLAN if samples.problem.domain.is_smooth or not row.of_gaps]
        self._cells = {row.structure: cell for row in rows if (cell := row.cell(samples.kind))}
        self._structures = {made: made(samples) for made in self._cells}
        alone = (own for own in self._cells if _ROWS[own].alone and self.followed(own))
        if made := next(alone, None):
            self._cells = {made: self._cells[made]}
            self._structures = {made: self._structures[made]}

    def followed(self, structure: type[S]) -> S | None:
        is_sought = structure in self._cells
        if not (is_sought and is_wanted(structure, self.samples.problem, self.settings)):
            return None
        if self._rival(structure):
            return None
        own = self._structures[structure]
        assert isinstance(own, structure)
        has_company = all(self.followed(other) for other in _ROWS[structure].needs)
        return own if has_company and (own.found_late or own.finding()) else None

    def features(self) -> list[Entry]:
        return [entry for own in self._all_followed() for entry in own.features()]

    def choices(self) -> dict[str, Any]:
        return {key: value for own in self._all_followed() for key, value in own.choices().items()}

    def foci(self) -> list[Focus]:
        return [focus for own in self._all_followed() for focus in own.foci()]

    def lines(self) -> list[str]:
        """For `martnet check`: what was found, what will be done about it, and what will not."""
        lines = []
        for made, own in self._structures.items():
            if own.found_late and self._rival(made):
                continue
            if finding := own.finding():
                if self.followed(made):
                    lines.append(f"{own.name}: {finding}. Followed: {self._cells[made].does}.")
                elif reason := self._reason(made):
                    lines.append(f"{own.name}: {finding}. Not followed {reason}.")
            lines += [f"{own.name}: {part}. Not followed." for part in self._left_out(made)]
        return lines

    def notes(self, model: Model) -> list[str]:
        """For a run's summary: each structure's own note, and what was found and not followed."""
        notes, unused, missed = [], [], []
        for made, own in self._structures.items():
            if self._cells[made] is EMPTY and (finding := own.finding()):
                unused.append(finding)
            if is_wanted(made, self.samples.problem, self.settings):
                missed += self._left_out(made)
            if self.followed(made) and (note := own.note(model)):
                notes.append(note)
        if unused:
            notes.append(f"Found, but not used {_KINDS[self.samples.kind]}: {'; '.join(unused)}.")
        if missed:
            notes.append(f"Found, and left to the network: {'; '.join(missed)}.")
        return notes

    def _left_out(self, structure: type[Structure]) -> list[str]:
        """A shaped model takes whole what gives way to it."""
        is_shaped = isinstance(self._rival(structure), Shaping)
        return [] if is_shaped else self._structures[structure].left_out()

    def _all_followed(self) -> list[Structure]:
        return [own for made in self._cells if (own := self.followed(made))]

    def _rival(self, structure: type[Structure]) -> Structure | None:
        others = (self.followed(other) for other in _ROWS[structure].gives_way_to)
        return next(filter(None, others), None)

    def _reason(self, structure: type[Structure]) -> str | None:
        """Why something that was found is not followed. None if it only lacks what it needs."""
        cell = self._cells[structure]
        if cell is EMPTY:
            return _KINDS[self.samples.kind]
        if setting := _turned_off(cell, self.settings):
            return f"with {setting}"
        rival = self._rival(structure)
        return f"together with the {rival.name}" if rival else None
