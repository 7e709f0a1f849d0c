"""How much a defect at a point changes the solution, which puts all defects in the units of u."""

import torch
from torch import Tensor

from martnet_cli.base.settings import LossSettings
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.networks.features.timed import Ramp
from martnet_cli.networks.model import Model
from martnet_cli.networks.singularities import seam_weight
from martnet_cli.paths.scales import exit_time
from martnet_cli.paths.tempo import tempo_of
from martnet_cli.problem.interfaces import Crossings, trapping
from martnet_cli.structure.scaling import Scales

FLUX_ALONE = 3.0
WALL_REACH, EDGE_REACH, EDGE_POWER = 0.3, 0.3, 0.7
"""A steady shaped model's weights fall as the depth does, within this share of the inradius of a
wall. Within this clearance of a jump or an edge they fall by this further power of it. Above 0 a
jump's residual has a finite mean square. Near 1 it would pay to hide the solution in a layer."""


def square_weights(loss: LossSettings) -> dict[str, float]:
    """The weight of each term's mean square, in a least-squares step. The martingale's own term in
    the local time has no part in that, so a flux counts for more than in a gradient step."""
    flux = FLUX_ALONE * loss.flux
    return {"residual": loss.martingale, "boundary": loss.boundary, "flux": flux, "interface": flux}


def residual_weight(defect: Defect, x: Tensor) -> Tensor:
    """Under 1 where paths soon leave, and above 1 where they stay for long."""
    if defect.model.is_shaped and not defect.problem.time:
        depth = defect.problem.domain.shape.depth(x) / defect.problem.region.inradius
        at_edges = (1 + EDGE_REACH / defect.model.clearance(x)) ** -EDGE_POWER
        return depth / (depth + WALL_REACH) * at_edges
    weight = seam_weight(defect.model, x)
    if time := defect.problem.time:
        weight = weight * tempo_of(defect.problem).weight(time.left(x))
    for structure in defect.structures:
        weight = weight * structure.weight(x)
    return weight * _ramp_weight(defect.model, x)


def _ramp_weight(model: Model, x: Tensor) -> Tensor | float:
    return ramp.weight(x) if (ramp := model.leaf(Ramp)) else 1.0


def residual_time(defect: Defect, x: Tensor) -> Tensor:
    """The time for which a residual at x acts: until paths leave, or a term in u damps it."""
    damping = defect.rate(x).nan_to_num(0, 0, 0).clamp_min(0)
    return residual_weight(defect, x) / (1 / exit_time(defect.problem) + damping)


def flux_length(defect: Defect, scales: Scales, points: BoundaryPoints) -> Tensor:
    """The depth to which a misfit in the flux reaches. It is 1 where u itself is given.

    A Robin term shortens it, and so does a drift away from the wall, to a/(2 drift).
    """
    problem = defect.problem
    conditions, generator = problem.boundary.at(points), problem.equation.generator(points.x)
    inverse = 1 / scales.length + conditions.rate.abs()
    if generator.drift is not None:
        away = -(generator.drift * points.normal).sum(1) / generator.diffusion.along(points.normal)
        inverse = inverse + 2 * away.nan_to_num(0, 0, 0).clamp_min(0)
    inverse = inverse + (1 / trapping(problem, points.x) - 1) / scales.length
    if problem.boundary.silent_points:
        inverse = inverse.masked_fill(problem.boundary.silent_points(points), torch.inf)
    return torch.where(conditions.fixed, 1, seam_weight(defect.model, points.x).sqrt() / inverse)


def crossing_length(defect: Defect, scales: Scales, crossings: Crossings) -> Tensor:
    """The same for the jump of the flux across an interface."""
    trapped = trapping(defect.problem, crossings.x.flatten(0, 1)).view(2, -1).amax(0)
    model, x = defect.model, crossings.x[0]
    return scales.length * trapped * seam_weight(model, x).sqrt() * _ramp_weight(model, x)
