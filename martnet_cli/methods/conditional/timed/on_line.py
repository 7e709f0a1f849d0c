"""The error of a model on a line, by finite differences in place of paths.

With the time left T, the error solves  e_T = a e_xx + b e_x - c e - r  from the misfit of the given
end, for the residual r and the linearised equation's coefficients. Paths can hardly see the error
of a shock's position: it is carried by the rare ones that stay within the shock. A grid does, and
it has no noise.

Where the line has no end, the grid stops beyond the paths. There, and at an end that takes no
condition, e' = 0.
"""

import copy
import math
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import solve_banded
from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.base.random import Random
from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.estimate.field import ErrorField
from martnet_cli.estimate.history import History, judged_times
from martnet_cli.estimate.measurement import Measurement
from martnet_cli.geometry.box import Box, OpenBox
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.geometry.space_time import boundary_with_time
from martnet_cli.jets.sketch import draw_frame
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.timed.states import fresh_paths
from martnet_cli.networks.model import Model
from martnet_cli.paths.tempo import tempo_of
from martnet_cli.problem.interfaces import find_interfaces
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.spots import find_spots

CELLS, STEPS = 768, 128
"""Half of the cells go where the model is steep. A brief estimate has half of both numbers, and
so have a plain model and controls, which cost far more, unless there is a free boundary."""
BRIEF_POINTS = 32
PATHS, BEYOND = 2048, 0.15
"""Without an end, the grid reaches this share further than so many paths do."""
CONTROLLED_PATHS = 512
"""Each of their steps needs the model's Hessian, and those with bolder controls go further."""
SURVEY = (4096, 8)
"""The points and times at which the model's slope is taken for that."""
QUICK, MAX_FINER = 40.0, 4
"""There are further `STEPS` for each time that c T has reached this, up to so many times."""
AT_ONCE = 8
POLICIES = 30


def fits_on_line(problem: Problem, model: Model) -> bool:
    """An interface or a narrow peak needs paths, and so does the value at a point."""
    domain, time = problem.domain, problem.time
    if time is None or model.is_relative:
        return False
    is_line = domain.dim == 1 and isinstance(domain.simple, Box) and domain.kind != "torus"
    is_plain = not (find_interfaces(problem) or find_spots(problem))
    return is_line and is_plain and time.point is None and not model.domain.spec["only_far"]


class LineField(ErrorField):
    equation: Defect

    def measure(self) -> Measurement:
        time, (x, _, errors) = self.problem.horizon, self._solved
        if (squares := self._mean_squares()) is None:
            return super().measure()
        return Measurement(time.at(x, time.length), errors[-1], float(squares[-1].sqrt()), 0.0)

    def over_time(self) -> History:
        if (squares := self._mean_squares()) is None:
            return super().over_time()
        time, (x, left, _) = self.problem.horizon, self._solved
        judged = judged_times(self.problem, STEPS, Random(self.problem.device, "over time"))
        overall = squares[torch.searchsorted(left, judged)].mean().sqrt()
        t = time.at(x[:1].expand(len(left), 1), left)[:, -1]
        return History(t.tolist(), squares.sqrt().tolist(), float(overall))

    def _mean_squares(self) -> Tensor | None:
        """Of the error over the region, at each time. None if that holds too little of the grid."""
        x, _, errors = self._solved
        wanted = self.problem.horizon.region.domain.contains(x)
        if wanted.sum() < 2:
            return None
        line = x[wanted, 0]
        return torch.trapezoid(errors[:, wanted] ** 2, line) / (line[-1] - line[0])

    @cached_property
    @torch.no_grad()
    def _solved(self) -> tuple[Tensor, Tensor, Tensor]:
        """The nodes, the times that are left, and the error at each of those."""
        time, is_brief = self.problem.horizon, self.effort.points <= BRIEF_POINTS
        is_dear = self.problem.equation.controls or not self.equation.model.is_shaped
        coarser = 2 if is_brief or (is_dear and not time.obstacle) else 1
        x, tempo = self._nodes(CELLS // coarser), tempo_of(self.problem)
        rate = self.equation.rate(time.at(x, time.length)).abs().max().nan_to_num(0)
        steps = STEPS // coarser * min(MAX_FINER, 1 + math.floor(rate * time.length / QUICK))
        steps += 2 * tempo.steps // coarser
        unit = torch.linspace(0, 1, steps + 1, device="cpu").to(x)
        left = tempo.left(time.length * unit**2)
        errors = self._errors(self.equation, x, left)
        if self.problem.equation.controls and not is_brief:
            errors = self._errors(self._improved(x[:, 0], left, errors), x, left)
        return x, left, errors

    def _errors(self, defect: Defect, x: Tensor, left: Tensor) -> Tensor:
        """(times, nodes), from the given end on."""
        y = self.problem.horizon.at(
            x[1:-1], 0.0
        )  # on a wall, the given end may yield to a condition
        misfit = defect.model.evaluate(y)[:, 0] - self.problem.horizon.data.scalar(y)
        errors = [np.pad(misfit.nan_to_num(0, 0, 0).cpu().numpy(), 1, mode="edge")]
        for first in range(0, len(left) - 1, AT_ONCE):
            errors += self._advanced(defect, errors[-1], x, left[first : first + AT_ONCE + 1])
        if not np.isfinite(errors[-1]).all():
            raise NoEstimateError("the residual is not finite everywhere")
        return x.new_tensor(np.array(errors))

    def _improved(self, x: Tensor, left: Tensor, errors: Tensor) -> Defect:
        """Under the controls that are best for the model less these errors, in the middle of each
        step. What the model's own controls lose may be as large as its error (Howard's step)."""
        model, time, value = (
            self.equation.model,
            self.problem.horizon,
            (errors[1:] + errors[:-1]) / 2,
        )
        slope = torch.gradient(value, spacing=(x,), dim=1)[0]
        bend = pad(2 * (value.diff() / x.diff()).diff() / (x[2:] - x[:-2]), (1, 1))

        def corrected(y: Tensor) -> Tensor:
            node = torch.searchsorted(x, y[:, 0].contiguous())
            at, off = (torch.searchsorted(left, time.left(y)) - 1, node), y[:, 0] - x[node]
            return model(y)[:, 0] - (value[at] + off * slope[at] + off**2 / 2 * bend[at])

        defect = copy.copy(self.equation)
        defect.equation = self.problem.equation.under(corrected)
        return defect

    def _nodes(self, cells: int) -> Tensor:
        """(cells + 1, 1), at equal steps of a length that counts the change of u too."""
        time, (points, times) = self.problem.horizon, SURVEY
        x = self._survey(points)
        lefts = time.length * (1 + np.arange(times)) / times
        u = torch.cat([self.equation.model.evaluate(time.at(x[:, None], own)) for own in lefts], 1)
        change = u.diff(dim=0).abs().amax(1).nan_to_num(0, 0).cpu().numpy()
        length = np.append(0, np.cumsum(1 + change / (change.mean() + 1e-300)))
        nodes = np.interp(np.linspace(0, length[-1], cells + 1), length, x.cpu().numpy())
        return x.new_tensor(nodes)[:, None]

    def _survey(self, count: int) -> Tensor:
        """Rising places from end to end. Without ends they crowd where the paths are."""
        domain = self.problem.domain
        even = torch.linspace(0, 1, count, device="cpu").to(domain.low)
        if domain.kind != "space":
            return domain.low + 2 * domain.half * even
        paths = CONTROLLED_PATHS if self.problem.equation.controls else PATHS
        x = fresh_paths(self.problem, self.equation, paths, self.random).x()[:, 0]
        low, middle, high = x.min(), x.median(), x.max()
        ends = torch.stack([low, high]).lerp(middle, -BEYOND)
        if isinstance(domain.simple, OpenBox):
            ends = ends.clamp(*domain.simple.ends)
        width = (x - middle).abs().median()
        first, last = ((ends - middle) / width).asinh()
        return middle + width * first.lerp(last, even).sinh()

    def _advanced(
        self, defect: Defect, error: np.ndarray, x: Tensor, left: Tensor
    ) -> list[np.ndarray]:
        """After each of Crank and Nicolson's steps through these times."""
        time, count = self.problem.horizon, len(left) - 1
        middle = ((left[1:] + left[:-1]) / 2).repeat_interleave(len(x) - 2)
        y = time.at(x[1:-1].repeat(count, 1), middle)
        at, frame = defect.linearised(y), draw_frame(2, 2, self.random)
        parts = y.split(defect.model.chunk)
        residual = torch.cat([defect.free_residual(own, frame)[1] for own in parts])
        rooms = self._rooms(x, left[1:])
        assert at.generator.drift is not None
        columns = (at.generator.diffusion.diagonal()[:, 0] / 2, at.generator.drift[:, 0], at.rate)
        a, b, c, r = (
            own.expand(len(y)).view(count, -1).cpu().numpy() for own in (*columns, residual)
        )
        widths = x[:, 0].diff().cpu().numpy()
        behind, ahead = widths[:-1], widths[1:]
        below = (2 * a - b * ahead) / (behind * (behind + ahead))
        above = (2 * a + b * behind) / (ahead * (behind + ahead))
        centre = -below - above - c
        own, inner, values = self._ends(x, left[1:], widths[[0, -1]])
        errors = []
        for step, half in enumerate((left.diff() / 2).tolist()):
            bands = np.zeros((3, len(x)))
            bands[0, 2:], bands[2, :-2] = -half * above[step], -half * below[step]
            bands[1, 1:-1], bands[1, [0, -1]] = 1 - half * centre[step], own[step]
            bands[0, 1], bands[2, -2] = inner[step]
            change = below[step] * error[:-2] + centre[step] * error[1:-1] + above[step] * error[2:]
            known = error[1:-1] + half * (change - 2 * r[step])
            known = np.concatenate([values[step, :1], known, values[step, 1:]])
            error = _within(bands, known, time.side, rooms[step])
            errors.append(error)
        return errors

    def _rooms(self, x: Tensor, left: Tensor) -> np.ndarray:
        """(times, nodes): u - g. The true solution keeps to its side of g, which limits e."""
        time = self.problem.horizon
        if time.obstacle is None:
            return np.zeros((len(left), len(x)))
        y = time.at(x.repeat(len(left), 1), left.repeat_interleave(len(x)))
        rooms = self.equation.model.evaluate(y)[:, 0] - time.obstacle.scalar(y)
        return rooms.view(len(left), -1).cpu().numpy()

    def _ends(self, x: Tensor, left: Tensor, widths: np.ndarray) -> list[np.ndarray]:
        """(times, 2) each: in each end's condition the factors of its own node and of the next one
        inside, and the model's misfit."""
        time, count, domain = self.problem.horizon, len(left), self.problem.domain
        level = [np.full((count, 2), own) for own in (1.0, -1.0, 0.0)]
        if not domain.bounded:
            return level
        faces = torch.tensor([0, 1], device=x.device).repeat(count)
        ends = BoundaryPoints(x[[0, -1]].repeat(count, 1), (2.0 * faces - 1).to(x)[:, None], faces)
        t = time.at(x[:count], left)[:, -1].repeat_interleave(2)
        met = self.equation.misfit(boundary_with_time(ends, t))
        inner = torch.where(met.fixed, 0, -1 / x.new_tensor(widths).repeat(count))
        own = torch.where(met.fixed, 1, met.rate - inner)
        reached = (domain.gaps(x[[0, -1]]).diagonal() <= domain.probe) & ~domain.silent
        parts = (part.view(count, 2).cpu().numpy() for part in (own, inner, met.value))
        return [np.where(reached.cpu().numpy(), *pair) for pair in zip(parts, level, strict=True)]


def _within(bands: np.ndarray, known: np.ndarray, side: int, room: np.ndarray) -> np.ndarray:
    """The solution of a tridiagonal system that keeps side*(room - e) from being negative, by
    Howard's iteration on the nodes that are held. There is no such limit if `side` is 0."""
    held = np.zeros(len(known), dtype=bool)
    for _ in range(POLICIES):
        own = bands.copy()
        own[0, 1:][held[:-1]], own[1, held], own[2, :-1][held[1:]] = 0, 1, 0
        error = solve_banded((1, 1), own, np.where(held, room, known), check_finite=False)
        terms = bands * error
        lacking = known - terms[1] - np.append(terms[0, 1:], 0) - np.append(0, terms[2, :-1])
        before, held = held, side * (error - room + lacking) > 0
        if (held == before).all():
            break
    return np.asarray(error)
