"""The audit's part in a run's verdict: no estimate stays below the error that the audit shows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.estimate.history import PERIODS, judged_times, period_of
from martnet_cli.evaluation.audit import Function, audit, audit_dates, audit_norm
from martnet_cli.evaluation.verdict import GRADES, POOR
from martnet_cli.methods.eigen.density import POWERS, walkers_under
from martnet_cli.networks.members import Members
from martnet_cli.networks.model import Model
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import sample_count

POINTS = 512
ROUNDING = 1e-8
"""The differences that give slopes cannot tell a smaller relative error."""
NAMED = 2.0
"""A statement is named if its miss causes this many times the error that had been estimated."""


@dataclass(frozen=True)
class _Misses:
    """The relative error that each statement's miss causes at the time t, in the worst state."""

    errors: dict[str, float]
    t: float | None = None

    @staticmethod
    def of(errors: Mapping[str, Tensor], size: Tensor, t: float | None = None) -> "_Misses":
        """An error counts as at most 1, since a model that is next to 0 gives no scale."""
        shares = {name: (own / size).clamp_max(1).max() for name, own in errors.items()}
        return _Misses({name: float(own) for name, own in shares.items()}, t)

    @property
    def total(self) -> float:
        total = min(1.0, math.hypot(*self.errors.values()))
        return total if total > ROUNDING else 0.0


@torch.no_grad()
def audited(
    entries: Mapping[str, Any], problem: Problem, model: Model, seed: int
) -> dict[str, Any]:
    """The `entries` of summary.json, with the audit and with whatever it changes."""
    found, random = dict(entries), Random(problem.device, "audit", seed)
    x, u = problem.anywhere(sample_count(problem, POINTS), random), _in_chunks(model)
    size = _size(u, x)
    misses = _Misses.of(audit(problem, u, x, random), size)
    if problem.normalize and (scale := _scale_error(problem, model, u, random)) is not None:
        misses.errors["normalize"] = scale
    everything = [misses]
    if states := found.get("state_error_estimates"):
        _tell(found, problem, misses, max(states))
        if misses.total > max(states):
            found["state_error_estimates"] = [misses.total] * len(states)
    else:
        _raise_estimate(found, problem, "error_estimate", misses)
    if found.get("value_uncertainty") is not None:
        found["value_uncertainty"] = max(found["value_uncertainty"], misses.total * float(size))
    if problem.time and not model.domain.spec["only_far"]:
        everything += _over_time(problem, u, x[:, :-1], random)
        worst = max(everything[1:], key=lambda own: own.total)
        if _raise_estimate(found, problem, "error_estimate_all_times", worst):
            found["worst_time"] = worst.t
    names = dict.fromkeys(name for own in everything for name in own.errors)
    largest = {name: max(own.errors.get(name, 0.0) for own in everything) for name in names}
    return found | {"audit": largest}


def _in_chunks(model: Model) -> Function:
    """It is all that the audit sees of the model. Autograd passes through it."""
    return lambda y: torch.cat([model(part) for part in y.split(model.chunk)])


def _size(u: Function, y: Tensor) -> Tensor:
    return u(y).square().mean(0).sqrt() + 1e-300


def _over_time(problem: Problem, u: Function, x: Tensor, random: Random) -> list[_Misses]:
    """In each period and at each stated time, over the size of the whole solution."""
    x = x.repeat(math.ceil(PERIODS / 2), 1)
    y = problem.horizon.at(x, judged_times(problem, len(x), random))
    size, period = _size(u, y), period_of(problem, y)
    found = [
        _Misses({name: min(1.0, own / float(size))}, t)
        for name, t, own in audit_dates(problem, u, x)
    ]
    for own in (y[period == index] for index in period.unique()):
        found.append(_Misses.of(audit(problem, u, own, random), size, float(own[:, -1].median())))
    return found


def _scale_error(problem: Problem, model: Model, u: Function, random: Random) -> float | None:
    """A family is tested at one member, which is drawn at random."""
    assert problem.normalize is not None
    values = problem.anywhere(1, random)[0, problem.domain.moving :]
    member, state = problem, model
    if members := model.leaf(Members):
        member, state = problem.member(), members.middle
    x = walkers_under(member, state, POWERS[problem.normalize], random, POINTS).x
    return audit_norm(member, lambda y: u(torch.cat([y, values.expand(len(y), -1)], 1)), x, random)


def _raise_estimate(found: dict[str, Any], problem: Problem, key: str, misses: _Misses) -> bool:
    """Whether the audit has replaced the estimate. A grade stands for its bound."""
    claim = found.get(key)
    _tell(found, problem, misses, GRADES[0][0] if claim is None else claim)
    if is_low := claim is not None and misses.total > claim:
        found[key] = misses.total
    if claim is None and found.get("verdict") == GRADES[0][1] and misses.total > GRADES[0][0]:
        found["verdict"] = GRADES[1][1]
    return is_low


def _tell(found: dict[str, Any], problem: Problem, misses: _Misses, claim: float) -> None:
    """Name the statement that is missed most: in a warning if that makes the answer poor."""
    is_newly_poor = misses.total > POOR >= claim
    if not (is_newly_poor or misses.total > NAMED * claim):
        return
    name = max(misses.errors, key=lambda own: misses.errors[own])
    texts = {entry.key: f"{entry.key} ({entry.text})" for entry in problem.boundary.entries}
    when = "" if misses.t is None else f" near t = {misses.t:.6g}"
    sentence = (
        f"The answer does not hold the problem's {texts.get(name, name)}. That makes an error of "
        f"at least {misses.total:.1e} of its size{when}."
    )
    kind = "warnings" if misses.total > POOR else "notes"
    found[kind] = [*found.get(kind, []), sentence]
    if kind == "warnings" and "verdict" in found:
        found["verdict"] = "poor"
