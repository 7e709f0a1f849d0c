"""Setting up the error along paths for a boundary value problem."""

from collections.abc import Sequence

from martnet_cli.base.random import Random
from martnet_cli.estimate.clock import clock_for
from martnet_cli.estimate.effort import Effort, resolution_of
from martnet_cli.estimate.field import ErrorField
from martnet_cli.estimate.straying import Straying
from martnet_cli.estimate.walk import Guides
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.timed.on_line import LineField, fits_on_line
from martnet_cli.methods.conditional.timed.relative import RelativeDefect
from martnet_cli.networks.features.sources import Sources
from martnet_cli.networks.model import Model
from martnet_cli.paths.splitting import may_go_far
from martnet_cli.problem.pace import paced
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.idle import without_idle
from martnet_cli.structure.spots import Spot


def error_equation(problem: Problem, model: Model) -> Defect:
    """A steady one is taken from a problem with the same solution, whose paths are easier."""
    if not (problem.time or model.has(Sources)):
        problem = paced(without_idle(problem, tuple(model.spec["idle"])))
    return (RelativeDefect if model.is_relative else Defect)(problem, model)


def error_field(
    problem: Problem, model: Model, effort: Effort, random: Random, apart: Sequence[Spot] = ()
) -> ErrorField:
    """The residual around the spots that are set `apart` is left out."""
    equation = error_equation(problem, model)
    problem = equation.problem
    # A point's own paths do not stray, as their mean corrects its value.
    strays = may_stray(problem, model) and problem.horizon.point is None
    guides = Guides(straying=Straying(problem.dim) if strays else None, apart=apart)
    clock, resolution = clock_for(problem, model, True), resolution_of(effort, problem, model)
    made = LineField if fits_on_line(problem, model) else ErrorField
    return made(equation, clock, resolution, effort, random, guides)


def may_stray(problem: Problem, model: Model) -> bool:
    return may_go_far(problem) and not (problem.domain.bounded or model.is_relative)
