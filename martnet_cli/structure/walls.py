"""What a solution does beside the walls: it vanishes, or has layers there."""

import math
from functools import cached_property

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.formulas.softening import SINGULAR, extends_inward
from martnet_cli.formulas.syntax import Node
from martnet_cli.geometry.box import Box
from martnet_cli.networks.features.bump import Bump
from martnet_cli.networks.features.depths import Depths
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.gluing import is_periodic
from martnet_cli.networks.features.layers import Layers
from martnet_cli.networks.features.rim import rim_walls
from martnet_cli.networks.features.timed import Survival, Traits
from martnet_cli.networks.features.walls import Walls
from martnet_cli.paths.scales import THIN, drift_dominates, exit_time, layer_time
from martnet_cli.problem.events import find_events
from martnet_cli.problem.interfaces import find_interfaces
from martnet_cli.problem.traits import boundary_survey, faces_by_condition
from martnet_cli.structure.corners import Corners
from martnet_cli.structure.edges import Edges
from martnet_cli.structure.structure import Structure, counted
from martnet_cli.structure.timing import Timing

WIDEST, RATIO, MAX_LAYERS = 4.0, 3.0, 12
"""The gates' times start at this many of the problem's, and fall by this ratio."""
WITHIN_LAYER, WITHIN_DEPTH = 100.0, 15.0
"""They end this far below the time in which a layer forms, and in which a usual point meets a
wall. In high dimension the second is the shorter."""
DEPTHS = (0.5, 0.16)
DEPTHS_DIM = 24
"""The widths of `Depths`, over how far paths get. Its cost grows as d^2, so it has a largest d."""
MULTIPLES = [0.2, 0.5, 1.0, 2.5]
"""With time the gates' times are these multiples of the time that is left."""
MAX_SLOWER = 4
"""Further ones, for materials that are slower than the fastest."""
WALL_REACH = 0.1
"""In the layers of a drift, weights fall within this share of the inradius of a wall."""


class WallLayers(Structure):
    name = "walls"
    marks = (Layers, Depths, Survival, Bump)

    @cached_property
    def fixed(self) -> list[int]:
        """The faces that are Dirichlet all over."""
        faces = faces_by_condition(self.problem)
        return [face for face in faces.fixed if face not in faces.free]

    @cached_property
    def walls(self) -> Walls:
        free = faces_by_condition(self.problem).free
        return Walls(self.problem.original.domain, self.fixed, free)

    @cached_property
    def rim(self) -> Entry | None:
        return Corners(self.samples).rim

    @cached_property
    def cause(self) -> str | None:
        """Of a steady solution's layers."""
        if self.fixed and THIN * self._quickest() < exit_time(self.problem):
            return "damping or a drift makes thin layers"
        if self.fixed and Edges.probe(self.problem).disagree(self.problem, self.samples.scales):
            return "the data disagree with the equation where faces meet"
        return None

    def finding(self) -> str | None:
        if self.samples.kind != "steady":
            return f"u is fixed on {counted(len(self.fixed), 'face')}" if self.fixed else None
        if self.cause is None and self._has_flux_data():
            return "flux data meet on the edges of a box"
        return self.cause

    def features(self) -> list[Entry]:
        if self.samples.kind == "modes":
            return [Bump.of(self.fixed, self.walls.other_faces)]
        if self.samples.kind == "time":
            return [self.survival(self._multiples())]
        return self._layers() if self.cause else self._depths(self.samples.scales.time)

    def survival(self, multiples: list[float]) -> Entry:
        """The gates of a problem with time. Of several materials they go by the fastest."""
        problem, timing = self.problem, self.samples.timing
        x = problem.region.mixture(512, Random(problem.device, "walls"))
        at = x
        if find_interfaces(problem):
            at = self.samples.x[self._diffusivities().argmax()].expand_as(x)
        walls = rim_walls(problem.domain, self.rim, as_distance=True) if self.rim else self.walls
        speeds = walls.speeds(x, problem.equation.generator(at))
        time = timing.entry(Traits, [timing.levelled])
        return Survival.of(self.walls, time, multiples, speeds) | {"rim": self.rim}

    def _diffusivities(self) -> Tensor:
        return self.samples.generator.diffusion.diagonal().mean(1)

    def _multiples(self) -> list[float]:
        """Slower materials have thinner layers."""
        if not find_interfaces(self.problem):
            return MULTIPLES
        contrast = float(self._diffusivities().max() / self._diffusivities().min())
        count = min(MAX_SLOWER, math.ceil(math.log(contrast, RATIO)))
        return [MULTIPLES[0] / contrast ** (k / count) for k in range(count, 0, -1)] + MULTIPLES

    def weight(self, x: Tensor) -> Tensor | float:
        """Paths soon leave the layers of a drift that dominates."""
        if not drift_dominates(self.problem):
            return 1.0
        depth = self.problem.domain.shape.depth(x)
        return depth / (depth + WALL_REACH * self.problem.region.inradius)

    def _quickest(self) -> float:
        return min(self.samples.scales.time, layer_time(self.problem))

    def _layers(self) -> list[Entry]:
        walls, x, usual = self.walls, self.samples.x, self.samples.scales.time
        if self.problem.equation.nonlinear_in_value:  # it may damp far less inside than at the wall
            usual = math.sqrt(usual * exit_time(self.problem))
        speeds = walls.speeds(x, self.samples.generator)
        to_wall = float((walls.gaps(x) / speeds).amin(1).median()) ** 2
        span = WIDEST * usual / min(self._quickest() / WITHIN_LAYER, to_wall / WITHIN_DEPTH)
        count = min(MAX_LAYERS, 1 + math.ceil(math.log(span, RATIO)))
        times = WIDEST * usual / span ** torch.linspace(0, 1, count, device="cpu").to(x)
        layers = Layers.of(walls, times, speeds, x)
        return [layers, *self._depths(usual)] if walls.planes else [layers]

    def _has_flux_data(self) -> bool:
        """In a box. They seldom agree on its edges, and u then bends sharply beside the walls."""
        domain = self.problem.domain
        has_edges = isinstance(domain.simple, Box) and domain.moving > 1
        if not (domain.bounded and has_edges and domain.dim <= DEPTHS_DIM):
            return False
        met = self.problem.boundary.at(boundary_survey(self.problem))
        return bool(met.value[~met.fixed].any())

    def _depths(self, time: float) -> list[Entry]:
        if self.problem.dim > DEPTHS_DIM:
            return []
        reach = (self.samples.generator.diffusion.diagonal().median(0)[0] * time).sqrt()
        half = self.problem.domain.half
        reach = torch.where(reach > 1e-12 * half, reach, half)  # along some axes no path moves
        return [Depths.of(reach.new_tensor(DEPTHS)[:, None] * reach)]


class WallFormula(Structure):
    """With time, Dirichlet data that the given end disagrees with, and that a model can hold."""

    name = "boundary value"

    @cached_property
    def switching(self) -> tuple[Node, list[float]] | None:
        """The data, and the times at which they switch."""
        return _boundary_formula(self.samples.timing) if self.samples.timing.disagrees else None

    @property
    def formula(self) -> Node | None:
        """Data that switch would make the model jump everywhere, where u jumps on the wall
        alone."""
        return self.switching[0] if self.switching and not self.switching[1] else None

    def finding(self) -> str | None:
        return "one formula, which the given end does not meet" if self.formula else None


def _boundary_formula(timing: Timing) -> tuple[Node, list[float]] | None:
    """The Dirichlet data, if they are one formula on whole faces that is smooth in x, and the times
    at which they switch."""
    boundary, points = timing.problem.boundary, boundary_survey(timing.problem)
    faces = faces_by_condition(timing.problem)
    chosen = boundary.select(points)[boundary.absorbs(points)].unique().tolist()
    if len(chosen) > 1 or set(faces.fixed) & set(faces.free) or boundary.manufactured:
        return None
    entry = boundary.entries[chosen[0]]
    tree = Node("neg", (Node("/", (entry.rest.inlined(), entry.of_u.inlined())),))
    if not (timing.can_store(tree) and extends_inward(tree) and tree.ops.isdisjoint(SINGULAR)):
        return None
    values = timing.function(tree)
    fits = values(timing.y).isfinite().all() and is_periodic(timing.time.domain, values)
    switches = [own.t for own in find_events(timing.problem) if own.jumps and own.key == entry.key]
    return (tree, switches) if fits else None
