"""The Feynman-Kac formula, evaluated one axis at a time.

If the axes' diffusions are independent, the mean of a product of functions of one coordinate each
is the product of their means. So with the data as such a product, F = F_0 @ F_1 @ ... @ F_d-1,

    u = integral over t of (P_0(t) F_0) @ (P_1(t) F_1) @ ... @ (P_d-1(t) F_d-1),

where P_k(t) runs the diffusion along axis k for the time t, and data on its ends act at t = 0.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from martnet_cli.base.deadline import Deadline
from martnet_cli.methods.common.line import Array, Line, collocation_points
from martnet_cli.methods.common.mesh import FINEST, break_points
from martnet_cli.methods.conditional.separation.skeleton import Skeleton
from martnet_cli.networks.features.separated import Separated
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import is_floating
from martnet_cli.structure.scaling import Scales
from martnet_cli.structure.separation import LARGEST_DIM, Axes
from martnet_cli.structure.spots import find_spots

MAX_ENTRIES = 600
"""Of all the matrices together. Each takes about 20,000 numbers to store, and to evaluate."""
MAX_RANK, MAX_TIMES = 48, 400
LOG_STEP = 0.4
"""The trapezoid rule's step in log t, at which its error is about exp(-pi^2/step)."""
FADED = 1e-12
"""The integral ends where the chance of a path's lasting so long has fallen to this."""
FREE_END = 1e-4
"""The last interval at a reflecting end, where layers are weak and finer ones add rounding."""
STILL_WIDEST = 0.1
"""Of the intervals along a parameter."""


def separate(problem: Problem, scales: Scales, term: Separated, deadline: Deadline) -> bool:
    """Fill the term with u - shift, if the problem is of this kind. Tell whether it is."""
    if problem.dim > LARGEST_DIM or is_floating(problem):
        return False
    axes = Axes.of(problem, problem.domain.center, problem.domain.half)
    most = min(MAX_RANK, round(math.sqrt(MAX_ENTRIES / max(problem.dim - 2, 0.1))))
    if axes is None:
        return False
    axes = replace(axes, spots=find_spots(problem))
    if (skeleton := Skeleton.find(axes, scales, max(most, 2))) is None:
        return False
    moving = problem.domain.moving
    flows = [_Flow(skeleton, axis) for axis in deadline.watch(range(moving))]
    still = [_Still(skeleton, axis) for axis in range(moving, problem.dim)]
    factors: list[_Flow | _Still] = [*flows, *still]
    rate, times, weights = sum(own.rate for own in factors), [0.0], list[float]()
    for time, weight in deadline.watch(_times(flows, scales.time)):
        lasting = sum(flow.advance(time - times[-1]) for flow in flows) - rate * time
        times.append(time)
        weights.append(weight)
        if not math.log(FADED) < lasting < -math.log(FADED):
            break
    if not lasting < math.log(FADED):
        return False  # a term in u grows faster than paths end
    t, w = np.array(times[1:]), np.array(weights)
    cores = [torch.from_numpy(own.core(t, w)) for own in factors]
    discounted = torch.from_numpy(w * np.exp(-rate * t) / scales.time)
    term.fill([own.line.knots for own in factors], cores, discounted)
    return True


def _times(flows: list["_Flow"], usual: float) -> Iterator[tuple[float, float]]:
    """Times and weights of the trapezoid rule in s = log(t)/LOG_STEP + 2 n asinh(sqrt(t/onset)).

    Past the onset the rule has n more points for each factor of e. It needs them for a front that
    drifts through the box, and for the first exit among many faces, whose time varies little.
    """
    peclet = max(flow.peclet for flow in flows)
    extra = math.sqrt(peclet) + 1.2 * math.log(2 * len(flows))
    onset = min(usual / 10, *(flow.crossing for flow in flows))

    def density(time: float) -> float:
        return 1 / LOG_STEP + extra * math.sqrt(time / (time + onset))

    def place(time: float) -> float:
        return math.log(time) / LOG_STEP + 2 * extra * math.asinh(math.sqrt(time / onset))

    time = min(usual * FADED, *(flow.instant for flow in flows))
    for wanted in place(time) + np.arange(MAX_TIMES):
        for _ in range(8):  # Newton's method in log t
            time *= math.exp((wanted - place(time)) / density(time))
        yield time, time / density(time)


class _Flow:
    """One axis's factor as time goes on, beside the chance of lasting and each end's response."""

    def __init__(self, skeleton: Skeleton, axis: int) -> None:
        axes, device = skeleton.axes, skeleton.axes.problem.device
        faces = [axis, skeleton.dim + axis]
        coarse = torch.linspace(-0.99, 0.99, 100, dtype=torch.float64, device=device)
        a, b, _, _ = axes.coefficients(axis, coarse)
        self.peclet, self.instant = float((b.abs() / a).max()), FINEST**2 / float(a.max())
        self.crossing = 2 / (float(b.abs().max()) + 1e-300)

        def resolved(z: Tensor) -> Tensor:
            a, b, c, _ = axes.coefficients(axis, z.to(device))
            fibres = skeleton.fibres(axis, z.to(device))[:-2].flatten(1)
            operator = torch.stack([a, b, c], 1)
            padded = torch.nn.utils.rnn.pad_sequence([operator.T, fibres.T])
            return padded.transpose(0, 2).cpu()

        lengths = [FINEST if axes.fixed[face] else FREE_END for face in faces]
        spots = axes.peaks(axis)
        breaks = break_points(resolved, lengths, min(0.1, 0.4 / math.sqrt(1 + self.peclet)), spots)
        z = collocation_points(breaks).clamp(-1 + 1e-12, 1 - 1e-12).to(device)
        ends = axes.ends(axis) * skeleton.units[faces, None]
        a, b, c, _ = axes.coefficients(axis, z).cpu()
        self.rate = float(c.min())  # applied exactly, apart from the steps
        self.line = Line(breaks, torch.stack([a, b, c - self.rate]), ends.cpu())
        core = skeleton.core(axis, z).cpu()
        self.shape, data = core.shape[1:], core.flatten(1).numpy()
        # F has the source times the problem's time. The ends get that too, and the weights lose it.
        self.end_data = data[-2:] * skeleton.scales.time
        self.pulses = np.zeros((len(z), 2))
        self.pulses[[0, -1], [0, 1]] = 1
        self.right = np.hstack([self.pulses, np.ones((len(z), 1)), data[:-2]])
        self.right[[0, -1], 2:] = 0
        self.history: list[Array] = []

    def advance(self, dt: float) -> float:
        """Returns the logarithm of the largest chance of having lasted."""
        self.history.append(self.line.advance(self.right, dt))
        self.right = self.line.mass @ self.history[-1]
        return math.log(np.abs(self.right[:, 2]).max() + 1e-300)

    def core(self, times: Array, weights: Array) -> Array:
        """(splines, I, J, times).

        Beside an end, its response h is over before the first time. That part is the steady answer
        less the rule's sum, both damped by exp(-s t) to end in time. It joins the first term.
        """
        history, damping = np.stack(self.history, 2), -math.log(FADED) / times[-1]
        response = history[:, :2].copy()
        early = self.line.solve(damping, self.pulses) - response @ (
            weights * np.exp(-damping * times)
        )
        response[:, :, 0] += early / weights[0]
        core = history[:, 3:] + np.einsum("sek,ef->sfk", response, self.end_data)
        return core.reshape(len(core), *self.shape, -1)


class _Still:
    """The factor of a family's parameter: F exp(-c t), for its own term c in the rate."""

    def __init__(self, skeleton: Skeleton, axis: int) -> None:
        axes, device = skeleton.axes, skeleton.axes.problem.device

        def resolved(z: Tensor) -> Tensor:
            return skeleton.fibres(axis, z.to(device))[:-2].flatten(1)[:, None].cpu()

        breaks = break_points(resolved, [STILL_WIDEST] * 2, STILL_WIDEST, [])
        z = collocation_points(breaks).to(device)
        a, b, c, _ = axes.coefficients(axis, z).cpu()
        self.rate = float(c.min())
        self.line = Line(breaks, torch.stack([a, b, c]), torch.eye(2).to(c))
        self.rates, self.data = c.numpy() - self.rate, skeleton.core(axis, z)[:-2].cpu().numpy()

    def core(self, times: Array, weights: Array) -> Array:
        values = self.data[..., None] * np.exp(-self.rates[:, None, None, None] * times)
        splines = np.linalg.solve(self.line.splines, values.reshape(len(values), -1))
        return splines.reshape(values.shape)
