"""Where a model can be shaped: made of the problem's own data, with networks inside them."""

from functools import cached_property

from martnet_cli.formulas.formula import Formula
from martnet_cli.formulas.syntax import PARTIALS, Node, written
from martnet_cli.networks.description import Description
from martnet_cli.paths.scales import THIN, exit_time, layer_time
from martnet_cli.problem.traits import boundary_survey, faces_by_condition
from martnet_cli.structure.jumps import Jumps
from martnet_cli.structure.shaping.draft import UnshapedError
from martnet_cli.structure.shaping.grazing import is_grazed
from martnet_cli.structure.shaping.in_time import TimedWriter
from martnet_cli.structure.shaping.steady import SteadyWriter
from martnet_cli.structure.structure import Structure
from martnet_cli.structure.walls import WallFormula, WallLayers

MAX_DIM = 32
"""A step's cost grows as d^2, where that of the plain network grows as d."""
MAX_FACES = 64
MAX_SWITCHES = 12
"""The model holds a copy of its Dirichlet data for each time at which they switch."""
LARGEST = 30.0
"""Boundary data are no use inside the domain if they grow to this multiple of their size there."""


class Shaping(Structure):
    name = "shaped model"

    @cached_property
    def description(self) -> Description | None:
        problem = self.problem
        if problem.dim > MAX_DIM or problem.domain.wraps or problem.equation.idle:
            return None
        if problem.domain.face_count > MAX_FACES or problem.boundary.manufactured:
            return None
        try:
            return self._in_time() if problem.time else self._steady()
        except UnshapedError:
            return None

    def finding(self) -> str | None:
        if self.description is None:
            return None
        if self.problem.time:
            return "the given end is a formula"
        if is_grazed(self.problem):
            return "paths graze a wall that has no noise across it"
        return "the boundary data jump" if self.jumps else "the walls meet at a slant"

    @cached_property
    def jumps(self) -> bool:
        return bool(Jumps(self.samples).finding())

    def _in_time(self) -> Description | None:
        samples = self.samples
        if self.problem.horizon.obstacle or self.jumps:
            return None
        if samples.timing.disagrees:
            if (found := WallFormula(samples).switching) is None:
                return None
            data, switches = found
            if len(switches) > (0 if "interp" in data.ops else MAX_SWITCHES):
                return None
        return TimedWriter(samples).described()

    def _steady(self) -> Description | None:
        problem = self.problem
        grazes = is_grazed(problem)
        if not (grazes or self._suits_its_walls()):
            return None
        points, groups = boundary_survey(problem), dict[tuple[int, ...], list[int]]()
        points = points[problem.boundary.absorbs(points)]
        chosen = problem.boundary.select(points)
        for face in faces_by_condition(problem).fixed:
            entries = chosen[points.face == face].unique().tolist()
            groups.setdefault(tuple(entries), []).append(face)
        data = [(faces, self._data(entries)) for entries, faces in groups.items()]
        writer = SteadyWriter(self.samples, data)
        return writer.described() if grazes or self.jumps or writer.meeting.is_slanted else None

    def _suits_its_walls(self) -> bool:
        """They are all Dirichlet, and something is sharp there, but not a thin layer."""
        problem = self.problem
        if faces_by_condition(problem).free or not (self.jumps or WallLayers(self.samples).cause):
            return False
        return THIN * min(self.samples.scales.time, layer_time(problem)) >= exit_time(problem)

    def _data(self, indices: tuple[int, ...]) -> Node:
        """One formula for the entries of the conditions that share a face."""
        if not indices:
            raise UnshapedError
        entry = self.problem.boundary.entries[indices[0]]
        tree = written("-b/a", b=entry.rest.inlined(), a=entry.of_u.inlined())
        if len(indices) > 1 and entry.where:
            others = self._data(indices[1:])
            tree = written("where(k, a, b)", k=entry.where.inlined(), a=tree, b=others)
        scope, scales = entry.rest.scope, self.samples.scales
        if not tree.names <= {"x", *scope.constants} or tree.ops & {*PARTIALS, "floor", "==", "!="}:
            raise UnshapedError
        inside = Formula(tree, scope, entry.key).scalar(self.samples.x)
        if not (inside - scales.shift).abs().max() < LARGEST * scales.scale:
            raise UnshapedError
        return tree
