"""Solving a problem and using its solution from Python."""

import logging
import os
import time
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, overload

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from martnet_cli.base.device import choose_device
from martnet_cli.base.errors import InputError, within_depth
from martnet_cli.base.team import Team
from martnet_cli.cli.composing import compose_job
from martnet_cli.cli.usage import DEFAULT_REFINEMENT
from martnet_cli.fitting.fit import Fit, fit
from martnet_cli.fitting.misfit import Misfit
from martnet_cli.geometry.space_time import SpaceTime
from martnet_cli.networks.coverage import Guesses
from martnet_cli.networks.members import Members
from martnet_cli.problem.files import anchored
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.ranges import by_column, with_parameters
from martnet_cli.refining.points import refinable, refine
from martnet_cli.refining.watch import Watch, check_limits
from martnet_cli.reporting.figures import draw_run
from martnet_cli.reporting.predictions import Quantity, best_controls, controls_of, predict
from martnet_cli.training.folder import RunFolder
from martnet_cli.training.placement import placed
from martnet_cli.training.run import Run

log = logging.getLogger(__name__)
Array = NDArray[np.float64]
Values = Tensor | ArrayLike
Parameter = Values | Mapping[str, Values]
Time = Values | None


class Solution:
    """A trained run as a function. Get one from `solve` or `load`.

    Points have shape (..., dim). Values have shape (...), or (..., k) for k eigenfunctions, and are
    nan outside the domain. A tensor gives a tensor that autograd can pass through, and anything
    else a NumPy array. With time, `t` is a number or an array, and by default the far end. So
    is each of a family's `parameters`, by its name.
    """

    def __init__(self, folder: RunFolder, device: str, problem: Problem | None = None) -> None:
        """The `problem` is for one with callables, which the folder does not hold."""
        self._given = problem
        self._model, state = folder.model(choose_device(device))
        self.folder: Path = folder.path
        self.dim: int = self._model.domain.coordinates.moving
        self.coordinates: list[str] = self._model.domain.coordinates.own.columns()
        ranged = self._model.domain.coordinates.ranged
        self.ranges: dict[str, tuple[float, float]] = {k: (a, b) for k, (a, b) in ranged.items()}
        self.eigenvalues: list[float] = state["eigenvalues"]
        self.summary: dict[str, Any] = folder.summary() or {}

    @overload
    def __call__(self, points: Tensor, t: Time = None, **parameters: Parameter) -> Tensor: ...
    @overload
    def __call__(self, points: ArrayLike, t: Time = None, **parameters: Parameter) -> Array: ...
    def __call__(self, points: Any, t: Time = None, **parameters: Parameter) -> Any:
        return self._evaluate(points, t, parameters, "value")

    @overload
    def gradient(self, points: Tensor, t: Time = None, **parameters: Parameter) -> Tensor: ...
    @overload
    def gradient(self, points: ArrayLike, t: Time = None, **parameters: Parameter) -> Array: ...
    def gradient(self, points: Any, t: Time = None, **parameters: Parameter) -> Any:
        """Shape (..., dim), or (..., k, dim)."""
        return self._evaluate(points, t, parameters, "gradient")[..., : self.dim]

    @overload
    def log(self, points: Tensor, t: Time = None, **parameters: Parameter) -> Tensor: ...
    @overload
    def log(self, points: ArrayLike, t: Time = None, **parameters: Parameter) -> Array: ...
    def log(self, points: Any, t: Time = None, **parameters: Parameter) -> Any:
        """log |u|, which stays finite where an eigenfunction underflows."""
        return self._evaluate(points, t, parameters, "log")

    def eigenvalues_at(self, **parameters: Parameter) -> Any:
        """Those of a family of eigenproblems, (..., k). They are a tensor if a parameter is one."""
        if not (members := self._model.leaf(Members)):
            raise InputError("eigenvalues_at: this run is no eigenproblem with ranges.")
        x, flat = self._points(members.middle.number("peak"), None, parameters)
        like = next((own for own in parameters.values() if isinstance(own, Tensor)), None)
        return _like(members.eigenvalues(flat[:, self.dim :]), x, like)

    def control(
        self, points: Tensor | ArrayLike, t: Time = None, **parameters: Parameter
    ) -> dict[str, Any]:
        """The best controls by name, each of shape (...) or (..., size). They have no gradient."""
        x, flat = self._points(points, t, parameters)
        controls = controls_of(self._problem, "control")
        found = controls.by_name(best_controls(controls, self._model, flat.detach()))
        return {word: _like(own, x, points) for word, own in found.items()}

    @torch.inference_mode(False)
    def refine(
        self,
        points: Tensor | ArrayLike,
        t: Time = None,
        tolerance: float = DEFAULT_REFINEMENT,
        *,
        max_seconds: float | None = None,
        gradient: bool = False,
        seed: int = 0,
        **parameters: Parameter,
    ) -> tuple[Any, Any]:
        """u corrected along paths, and its uncertainty, which is to be the share `tolerance` of the
        solution's size. With `gradient` they are the gradient and its uncertainty, (..., dim).

        The time limit or Ctrl-C gives what has been reached. Autograd does not pass through.
        """
        check_limits(tolerance, max_seconds, ("tolerance", "max_seconds"))
        watch, (x, flat) = Watch(max_seconds), self._points(points, t, parameters)
        walker = refinable(self._problem, self._model)
        found = refine(walker, flat.detach().clone(), tolerance, watch, seed, gradient)
        values, uncertainty = (own[:, 1 : 1 + self.dim] if gradient else own[:, 0] for own in found)
        return _like(values, x, points), _like(uncertainty, x, points)

    @torch.inference_mode(False)
    def fit(
        self,
        points: Values,
        values: Values,
        t: Time = None,
        *,
        sigma: Values | None = None,
        seed: int = 0,
        **fixed: Parameter,
    ) -> Fit:
        """The parameters of a family with which u best matches the `values` measured at the points.

        `sigma` is their deviation, which is otherwise taken from the residuals. Parameters that
        are given stay `fixed`. Its warnings are logged too.
        """
        x, given = self._given_at(points, t, fixed)
        if sigma is not None and "sigma" in self.ranges and "sigma" not in given:
            log.warning("sigma= is the noise. To fix the parameter, use parameters={'sigma': ...}")
        columns = {"values": values, "sigma": 1.0 if sigma is None else sigma}
        u, deviation = (_rows(_tensor(own), x, key) for key, own in columns.items())
        given = {key: _rows(own, x, key) for key, own in given.items()}
        x = x.detach().reshape(-1, x.shape[-1])
        misfit = Misfit.of(self._model, x, given, u, None if sigma is None else deviation)
        has_paths = self._given or not RunFolder(self.folder).record()["callables"]
        found = fit(misfit, self._problem if has_paths else None, self.summary, seed)
        for warning in found.warnings:
            log.warning("%s", warning)
        return found

    @cached_property
    def _problem(self) -> Problem:
        return self._given or RunFolder(self.folder).problem(self._model.domain.device)

    def _evaluate(
        self, points: Any, t: Time, parameters: Mapping[str, Parameter], quantity: Quantity
    ) -> Any:
        x, flat = self._points(points, t, parameters)
        return _like(predict(self._model, flat, quantity).squeeze(1), x, points)

    def _points(
        self, points: Any, t: Time, parameters: Mapping[str, Parameter]
    ) -> tuple[Tensor, Tensor]:
        """With their parameters and times: in the shape that they were given, and in rows."""
        (x, given), domain = self._given_at(points, t, parameters), self._model.domain
        remedy = "Give it by its name, or in parameters={...}."
        x = with_parameters(x, given, domain.coordinates, remedy)
        flat = x.reshape(-1, domain.dim).to(domain.device, torch.float64)
        Guesses(self._model).add(flat).warn()
        return x, flat

    def _given_at(
        self, points: Any, t: Time, keywords: Mapping[str, Any]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The points with their times, and the parameters by column. A parameter that is named as
        one of a method's own arguments comes in the mapping `parameters`."""
        given, names = dict(keywords), self._model.domain.coordinates
        if isinstance(given.get("parameters"), Mapping):
            given |= given.pop("parameters")
        if t is not None and "t" in names.ranges:  # such a problem has no time
            given["t"], t = t, None
        tensors = {key: _tensor(own) for key, own in given.items()}
        return self._timed(points, t), by_column(tensors, names, "parameters")

    def _timed(self, points: Any, t: Time) -> Tensor:
        x, domain = _tensor(points), self._model.domain
        if x.shape[-1:] != (self.dim,):
            raise InputError(f"points: their shape is {tuple(x.shape)}. Give (..., {self.dim}).")
        if isinstance(domain, SpaceTime):
            return _joined(x.double(), _tensor(domain.far if t is None else t))
        if t is not None:
            raise InputError("t: this run's problem has no time. Leave it out.")
        return x


def _like(result: Tensor, x: Tensor, given: Any) -> Any:
    """Give `result` the shape of the points `x`, and the type and device of `given`."""
    result = result.reshape(x.shape[:-1] + result.shape[1:])
    return result.to(given.device) if isinstance(given, Tensor) else result.detach().cpu().numpy()


def _rows(values: Tensor, x: Tensor, key: str) -> Tensor:
    """One for each of the points."""
    try:
        return values.detach().double().expand(x.shape[:-1]).flatten()
    except RuntimeError:
        shapes = f"its shape is {tuple(values.shape)}. Give {tuple(x.shape[:-1])}"
        raise InputError(f"{key}: {shapes}, as the points have.") from None


def _tensor(given: Any) -> Tensor:
    """Masked entries become nan, which is what stands for a missing number."""
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(np.float64), np.nan)
    return given if isinstance(given, Tensor) else torch.tensor(np.array(given, dtype=np.float64))


def _joined(x: Tensor, t: Tensor) -> Tensor:
    try:
        shape = torch.broadcast_shapes(x.shape[:-1], t.shape)
    except RuntimeError:
        raise InputError(
            f"t: its shape {tuple(t.shape)} does not fit points of shape {tuple(x.shape)}."
        ) from None
    return torch.cat([x.expand(*shape, -1), t.to(x).expand(shape)[..., None]], -1)


@torch.inference_mode(False)
def load(run: str | os.PathLike[str], *, device: str = "cpu") -> Solution:
    """Open a run's folder. Nothing in it is executed."""
    return Solution(RunFolder.open(Path(run)), device)


@torch.inference_mode(False)
@torch.enable_grad()
@within_depth()
def solve(
    problem: str | os.PathLike[str] | Mapping[str, Any],
    overrides: Sequence[str] = (),
    *,
    folder: str | os.PathLike[str] | None = None,
) -> Solution:
    """Train, as `martnet train` does.

    `problem` is a built-in's name, a file's path, or a mapping with a problem file's keys. In a
    mapping, a parameter may also be an array, or a callable from a float64 tensor of points
    (N, dim) to a tensor (N, ...). `overrides` are as on the command line, such as "seed=1".
    """
    began = time.monotonic()
    if isinstance(overrides, str):
        raise InputError(f"overrides: give a list, such as ['{overrides}'].")
    if isinstance(problem, Mapping):
        if any(word.lstrip("+~").startswith("problem") for word in overrides):
            raise InputError(
                "overrides: change a problem that is given as a mapping in the mapping."
            )
        job, spec = (
            compose_job(list(overrides), own_problem=True),
            anchored(_plain(problem), Path.cwd()),
        )
    else:
        job = compose_job([f"problem={os.fspath(problem)}", *overrides])
        spec = job.problem
    built = placed(partial(Problem, spec), job.settings)
    target = RunFolder(job.folder if folder is None else Path(folder))
    run = Run(job.name, built, job.settings, target, Team(), began, draw_run)
    run.train(on_claim=lambda: job.save_config(target.path))
    return Solution(target, str(built.device), built)


def _plain(value: Any) -> Any:
    """Arrays, tuples and paths as the lists and strings that a problem file would hold."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value
