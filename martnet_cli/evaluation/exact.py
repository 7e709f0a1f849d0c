"""Errors against `exact` and `exact_eigenvalues`, on points that training never sees."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.networks.members import Members
from martnet_cli.networks.model import Model
from martnet_cli.paths.walkers import Walkers
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import is_floating


def _rms(values: Tensor) -> Tensor:
    return values.square().mean().sqrt()


class FieldErrors:
    """A solution that is fixed only up to a constant is compared with both means removed."""

    def __init__(self, problem: Problem, count: int) -> None:
        assert problem.exact is not None
        count, random = (
            max(256, min(count, 2_000_000 // problem.dim)),
            Random(problem.device, "errors"),
        )
        self.points = [problem.region.uniform(count, random)]
        if time := problem.time:
            self.points = [
                time.at(time.draw(count if time.point is None else 1, random), time.length)
            ]
        elif problem.domain.bounded and problem.domain.simple:
            self.points.append(problem.region.radial(count, random))
        self.exact = [problem.exact.scalar(x) for x in self.points]
        self.floating = is_floating(problem)

    def __call__(self, values: list[Tensor]) -> dict[str, float]:
        """`values` are a solution's at each set of `points`."""
        exact = self.exact
        if self.floating:
            values, exact = ([v - group[0].mean() for v in group] for group in (values, exact))
        errors = [value - truth for value, truth in zip(values, exact, strict=True)]
        found = {"rel_l2": _rms(errors[0]) / _rms(exact[0])}
        if len(errors) > 1:
            found["rel_l2_radial"] = _rms(errors[1]) / _rms(exact[1])
        if len(errors[-1]) > 1:
            found["centered_l2"] = _rms(errors[-1]) / exact[-1].std(correction=0)
        found["max_abs"] = torch.cat(errors).abs().max()
        return {name: float(value) for name, value in found.items()}


class Errors:
    def __init__(self, problem: Problem, model: Model, count: int) -> None:
        self.problem, self.model, self.count = problem, model, count

    @torch.no_grad()
    def __call__(self, eigenvalues: list[float]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if members := self.model.leaf(Members):
            return self._of_family(members)
        if pairs := list(zip(eigenvalues, self.problem.exact_eigenvalues, strict=False)):
            found["eigenvalue_abs"] = [abs(got - true) for got, true in pairs]
            found["eigenvalue_rel"] = [abs(got / true - 1) if true else None for got, true in pairs]
        if self.problem.exact is None:
            return found
        if self.problem.is_eigen:
            return found | {
                "rel_l2" if self.problem.is_density else "eigenfunction": self._of_state()
            }
        return self._field([self.model.evaluate(x)[:, 0] for x in self._field.points])

    def _of_family(self, model: Members) -> dict[str, Any]:
        """The RMS over the ranges, for each eigenvalue."""
        if (formula := self.problem.exact_levels) is None:
            return {}
        y = self.problem.region.uniform(self.count, Random(self.problem.device, "errors"))
        exact = formula(y)
        exact = exact.reshape(len(exact), -1).sort(1).values
        found = model.eigenvalues(y[:, model.domain.moving :])
        pairs = [(_rms(a - b), _rms(b)) for a, b in zip(found.T, exact.T, strict=False)]
        return {
            "eigenvalue_abs": [float(error) for error, _ in pairs],
            "eigenvalue_rel": [float(error / size) if size else None for error, size in pairs],
        }

    @cached_property
    def _field(self) -> FieldErrors:
        return FieldErrors(self.problem, self.count)

    @cached_property
    def _from_square(self) -> Tensor:
        problem, random = self.problem, Random(self.problem.device, "errors")
        exact, count = problem.exact, max(256, min(self.count // 4, 200_000 // problem.dim))
        assert exact is not None
        chart = self.model.chart
        if problem.domain.kind == "space":
            x = chart.center + chart.reach / 4 * random.normal(count, problem.dim)
        else:
            x = problem.region.uniform(count, random)
        walkers = Walkers(problem.domain, x)
        height = walkers.move(lambda y: 2 * exact.scalar(y).abs().log(), 100, random)
        return walkers.x[height.isfinite()]

    def _of_state(self) -> float:
        """The RMS of c*u/exact - 1 over exact^2, which is the relative L2 error.

        For a density c is 1, and for an eigenfunction it is the best one.
        """
        assert self.problem.exact is not None
        x = self._from_square
        exact = self.problem.exact.scalar(x)
        log_ratio = self.model.log_magnitude(x)[:, 0] - exact.abs().log()
        if self.problem.is_density:
            return float(_rms(log_ratio.expm1()))
        sign = torch.where(self.model.evaluate(x)[:, 0] < 0, -1, 1) * exact.sign()
        ratio = sign * (log_ratio - log_ratio.nanmedian()).exp()
        return float(_rms(ratio * ratio.mean() / ratio.square().mean() - 1))
