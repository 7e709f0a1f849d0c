"""The work that an estimate gets: how many paths it takes, and how finely it follows each."""

from dataclasses import dataclass, field, replace

from martnet_cli.base.deadline import Deadline
from martnet_cli.estimate.clock import STEPS
from martnet_cli.estimate.walk import HEAVY, Resolution
from martnet_cli.networks.features.seams import CutSeam, EdgeSeam
from martnet_cli.networks.features.sources import Sources
from martnet_cli.networks.gaps import WallGaps
from martnet_cli.networks.model import Model
from martnet_cli.paths.splitting import may_go_far
from martnet_cli.problem.problem import Problem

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
MIN_SHARE = 0.1
"""The residual is taken after at least this share of a young steady path's steps."""
FINER_AT_SEAMS, FINER_AMONG_SOURCES = 5, 4
"""This many times the steps keep each to about a third of the distance to a seam or a source."""
TIMED_SHARE, STEERED_SHARE, SHAPED_SHARE = 0.375, 0.75, 0.25
"""The share with time, under a control, and there for a shaped model, whose residual is dear."""
TIMED_CUTOFF, TIMED_WEIGHT, TIMED_STEPS = 0.002, 1e6, 50_000
"""The `cutoff`, the `max_weight` and the `most_steps` of paths with time."""
RATE_STRIDE = 4
"""With time, a rate that needs the model is kept for so many steps."""
SKETCH, MAX_TIMED_FRAME, MAX_STEADY_FRAME, MAX_ROUGH_FRAME = 12, 24, 48, 128
"""Residuals are taken along so many random directions, above these dimensions. A rough model has
gates, whose covariation with the body would be noisier than the rest of the residual."""
CROWD, TIMED_CROWD, DEAR_CROWD = 3, 6, 2
"""With an importance sampler there are so many times the paths, for as many residuals. With more,
the steps would cost more than the residuals. A step is dear if it needs the model's gradient, or a
large matrix of its own and its root."""
LARGE_MATRIX = 100
"""Entries."""


@dataclass(frozen=True)
class Effort:
    """`repeats` paths start from each of the `points`, and up to `rounds` times as many while the
    error is lost in the noise. So many `scouts` go first.

    The rest is for paths that no time ends. `steps` resolve the time over which a residual acts.
    Paths run until `cutoff` of their weight is left, and the residual is taken at about `looks`
    places of each in that time.
    """

    points: int
    repeats: int
    rounds: int = 1
    steps: int = 48
    looks: float = 12
    cutoff: float = 0.002
    most_steps: int = 50_000
    scouts: int = 0
    deadline: Deadline = field(default_factory=Deadline)


THOROUGH = Effort(256, repeats=128, scouts=4096)


def effort_after(steps: int, problem: Problem, deadline: Deadline) -> Effort:
    """In proportion to the training that went before, which keeps it a small part of the run."""
    effort = _timed_effort(steps, problem) if problem.time else _steady_effort(steps, problem)
    scouts = min(MAX_SCOUTS, effort.points * effort.repeats)
    return replace(effort, scouts=scouts, deadline=deadline)


def crowd_of(problem: Problem) -> int:
    """The factor by which an importance sampler multiplies the paths. At 1 none is learned."""
    equation = problem.equation
    if not problem.time:
        return CROWD if equation.is_linear else 1
    is_dear = equation.is_steered or equation.varying_entries >= LARGE_MATRIX
    return 1 if problem.time.obstacle else DEAR_CROWD if is_dear else TIMED_CROWD


def resolution_of(effort: Effort, problem: Problem, model: Model) -> Resolution:
    if problem.time:
        return _timed_resolution(problem, model)
    steps, dim = effort.steps, problem.dim
    if model.has(Sources):
        steps = FINER_AMONG_SOURCES * STEPS
    elif model.has(EdgeSeam, CutSeam, WallGaps):
        steps *= FINER_AT_SEAMS
    return Resolution(
        steps,
        share=min(1.0, max(effort.looks / steps, MIN_SHARE)),
        directions=dim
        if dim <= (MAX_ROUGH_FRAME if model.is_rough else MAX_STEADY_FRAME)
        else SKETCH,
        mixings=1 if effort.cutoff > 0.01 else 3,
        most_steps=effort.most_steps,
        cutoff=effort.cutoff,
        max_weight=HEAVY,
    )


def _timed_resolution(problem: Problem, model: Model) -> Resolution:
    steered = problem.equation.is_steered
    return Resolution(
        STEPS * (2 if steered or problem.horizon.obstacle else 1),
        share=(SHAPED_SHARE if model.is_shaped else STEERED_SHARE) if steered else TIMED_SHARE,
        directions=problem.dim + 1 if problem.dim <= MAX_TIMED_FRAME else SKETCH,
        mixings=1,
        most_steps=TIMED_STEPS,
        rate_stride=RATE_STRIDE if problem.equation.nonlinear_in_value else 1,
        cutoff=TIMED_CUTOFF,
        max_weight=TIMED_WEIGHT,
    )


def _steady_effort(steps: int, problem: Problem) -> Effort:
    paths = min(16_384, 1152 + 2 * steps) * min(1.0, (60 / problem.dim) ** 0.5)
    if problem.has_endless_paths or not problem.equation.is_linear:
        paths /= 3  # these paths are longer, or need the network at every step
    if problem.dim <= LOW_DIM:
        points = 64 if steps < LONG_RUN else 192
        repeats, looks = max(32, int(2 * paths / points)), 12
        fine = steps >= 1000
    else:
        fine = paths >= 6000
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
