"""Setting up the error along paths for a boundary value problem, and the effort that it gets."""

from collections.abc import Sequence
from dataclasses import replace

from martnet_cli.base.deadline import Deadline
from martnet_cli.base.random import Random
from martnet_cli.methods.common.error_field import ErrorField
from martnet_cli.methods.common.path_scheme import Effort
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.scheme import SteadyScheme
from martnet_cli.methods.conditional.sources.scheme import LocalScheme
from martnet_cli.methods.conditional.timed.on_line import LineField, fits_on_line
from martnet_cli.methods.conditional.timed.relative import RelativeDefect, RelativeScheme
from martnet_cli.methods.conditional.timed.scheme import TimedField, TimedScheme
from martnet_cli.networks.features.sources import Sources
from martnet_cli.networks.field import Field
from martnet_cli.paths.splitting import may_go_far
from martnet_cli.problem.pace import paced
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.idle import without_idle
from martnet_cli.structure.spots import Spot

LOW_DIM = 4
"""Up to this dimension the residual is rough and cancels, which takes many paths and looks."""
HIGH_DIM = 1000
"""Above it one round of paths with time takes a minute, so there is no other."""
CONTROLLED_ROUNDS = 12
"""With controls in open space the sums along paths have heavy tails, and three rounds can leave the
estimate three times too low. On a line more are cheap, and they end once it is clear."""
MAX_SCOUTS = 1536
LONG_RUN = 4000
"""From this many steps on, a run can afford more points, and so needs fewer rounds."""


def error_field(
    problem: Problem, model: Field, effort: Effort, random: Random, apart: Sequence[Spot] = ()
) -> ErrorField:
    if problem.time:
        return timed_field(problem, model, effort, random, apart)
    scheme = LocalScheme if model.has(Sources) else SteadyScheme
    return ErrorField(scheme(Defect(eased(problem, model), model), effort, random), apart)


def eased(problem: Problem, model: Field) -> Problem:
    """One with the same solution, whose paths are easier to follow."""
    if problem.time or model.has(Sources):
        return problem
    return paced(without_idle(problem, tuple(model.spec["idle"])))


def timed_field(
    problem: Problem, model: Field, effort: Effort, random: Random, apart: Sequence[Spot] = ()
) -> TimedField:
    if model.is_relative:
        return TimedField(RelativeScheme(RelativeDefect(problem, model), effort, random), apart)
    made = LineField if fits_on_line(problem, model) else TimedField
    return made(TimedScheme(Defect(problem, model), effort, random), apart)


def effort_after(steps: int, problem: Problem, deadline: Deadline) -> Effort:
    """In proportion to the training that went before, which keeps it a small part of the run."""
    effort = _timed_effort(steps, problem) if problem.time else _steady_effort(steps, problem)
    scouts = min(MAX_SCOUTS, effort.points * effort.repeats)
    return replace(effort, scouts=scouts, deadline=deadline)


def _steady_effort(steps: int, problem: Problem) -> Effort:
    paths = min(16_384, 768 + 1.3 * steps) * min(1.0, (60 / problem.dim) ** 0.5)
    if problem.has_endless_paths or not problem.equation.is_linear:
        paths /= 3  # these paths are longer, or need the network at every step
    if problem.dim <= LOW_DIM:
        points = 64 if steps < LONG_RUN else 192
        repeats, looks = max(32, int(2 * paths / points)), 12
        fine = steps >= 1000
    else:
        fine = paths >= 4000
        points = 96
        repeats, looks = max(4, int(paths / points)), 4
    effort = Effort(
        points,
        repeats,
        rounds=4 if steps < LONG_RUN else 2,
        steps=16 if fine else 10,
        looks=looks,
        cutoff=0.05,
        most_steps=4000,
    )
    if problem.domain.moving == 1 and problem.has_endless_paths:
        # On a line steps are cheap, and a drift can hold paths at a wall long before they mix.
        return replace(effort, steps=32, cutoff=0.002, most_steps=24_000)
    return effort


def _timed_effort(steps: int, problem: Problem) -> Effort:
    most = 3072 if problem.horizon.point is None else 8192
    paths = min(most, 1024 + steps) * min(1.0, (20 / problem.dim) ** 0.5)
    if problem.horizon.obstacle:
        paths /= 3  # every state is looked at
    elif problem.equation.is_steered:
        paths /= 2  # every step needs the model's gradient
    points = 128 if paths > 1000 else 48
    rounds = 3 if problem.dim <= HIGH_DIM else 1
    if problem.equation.controls and may_go_far(problem) and problem.domain.moving == 1:
        rounds = CONTROLLED_ROUNDS
    return Effort(points, max(2, int(paths / points)), rounds)
