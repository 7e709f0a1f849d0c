"""The error of a family of eigenproblems, from members that its polynomial has not seen."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.region import Region
from martnet_cli.methods.eigen.method import Eigen
from martnet_cli.networks.members import Members
from martnet_cli.paths.walkers import Walkers

POINTS, MOVES = 256, 12
"""At which a member's states are kept, and the moves that bring walkers to their squares' sum."""
MIN_SIZE = 0.01
"""Of the gap. An eigenvalue that is nearer to 0 has its error taken relative to that."""
SPREAD_POINTS, EVEN = 2048, 0.05
"""At which the error's spread is worked out, and the share of its square that is taken as even."""
POOR_LEVEL, POOR_STATE = 1e-3, 0.03
"""Relative errors that are warned of."""
_REMEDY = "Raise trainer.steps, or narrow the ranges."


@dataclass(frozen=True)
class Solved:
    """A member's eigenvalues with their standard `errors` and `bounds`, and its states `u` at
    points `y` of the family. Those are drawn from the sum of the squares of u."""

    levels: Tensor
    errors: Tensor
    bounds: Tensor
    gap: float
    y: Tensor
    u: Tensor

    @staticmethod
    def of(member: Eigen, parameters: list[float]) -> "Solved":
        model = member.answer
        walkers = Walkers(model.domain, member.population.walkers.x[:POINTS])
        walkers.move(lambda x: model(x).square().sum(1).log(), MOVES, member.random("kept"))
        x, found = walkers.x.detach(), member.findings()
        return Solved(
            x.new_tensor(member.eigenvalues()),
            x.new_tensor(found["eigenvalue_standard_errors"]),
            x.new_tensor(found["eigenvalue_uncertainties"]),
            member.gap,
            torch.cat([x, x.new_tensor(parameters).expand(len(x), -1)], 1),
            model.evaluate(x),
        )

    def _weighed(self, model: Members) -> tuple[Tensor, Tensor]:
        """Its states and the model's, such that sums over the points stand for integrals."""
        root = self.u.norm(dim=1, keepdim=True).clamp_min(1e-300)
        return self.u / root, model(self.y) / root

    def turn_towards(self, model: Members) -> Tensor:
        """The orthogonal matrix that brings u nearest to the model, and mixes only states whose
        eigenvalues cannot be told apart (Procrustes's problem)."""
        own, other = self._weighed(model)
        is_same = (self.levels[:, None] - self.levels).abs() <= self.bounds[:, None] + self.bounds
        is_same[0, 1:] = is_same[1:, 0] = False
        left, _, right = torch.linalg.svd(own.T @ other * is_same)
        return left @ right

    def state_errors(self, model: Members) -> Tensor:
        """The model's relative L2 error of each state, at its best scale."""
        own, other = self._weighed(model)
        own = own @ self.turn_towards(model)
        cosines = torch.cosine_similarity(own, other, 0, 1e-150)
        return (1 - cosines.square()).clamp_min(0).sqrt()


@dataclass(frozen=True)
class Misses:
    """Relative errors of the model: `levels` at each member, and the RMS of each of the `states`.

    The members' own eigenvalues have the relative RMS standard errors `noise`, and may be off by
    `bias` besides.
    """

    levels: Tensor
    states: Tensor
    noise: Tensor
    bias: Tensor

    @property
    def beyond_noise(self) -> float:
        return float((_rms(self.levels) - 3 * self.noise).clamp_min(0).max())


def _rms(values: Tensor) -> Tensor:
    return values.square().mean(0).sqrt()


def misses(model: Members, members: list[Solved]) -> Misses:
    levels, errors, bounds = (
        torch.stack([getattr(own, name) for own in members])
        for name in ("levels", "errors", "bounds")
    )
    parameters = torch.stack([own.y[0, model.domain.moving :] for own in members])
    size = _rms(levels).clamp_min(MIN_SIZE * min(own.gap for own in members))
    return Misses(
        (model.eigenvalues(parameters) - levels) / size,
        _rms(torch.stack([own.state_errors(model) for own in members])),
        _rms(errors) / size,
        _rms(bounds - 3 * errors) / size,
    )


def judge_family(
    model: Members, verdicts: list[dict[str, Any]], held_out: list[Solved]
) -> dict[str, Any]:
    """Entries for summary.json. `verdicts` are the members' own, and the first is the middle's."""
    names, middle = model.domain.coordinates, dict(verdicts[0])
    del middle["parameters"]
    doubtful = [own for own in verdicts if own["warnings"]]
    warnings = [
        f"{len(doubtful)} of {len(verdicts)} members are in doubt, such as that with "
        f"{names.show_ranged(own['parameters'])}. {own['warnings'][0]}"
        for own in doubtful[:1]
    ]
    note = (
        f"The eigenvalues above are those in the middle of the ranges. A polynomial joins "
        f"{len(verdicts)} members, and {len(held_out)} more measure its error in lam."
    )
    entries = middle | {"notes": [note, *middle["notes"]], "warnings": warnings}
    if not held_out:
        reason = "there was no time to solve a member that tests the polynomial"
        warnings.append(f"The error over the ranges was not estimated, because {reason}.")
        return entries | {"error_estimate_reason": reason, "verdict": "doubtful"}
    found = misses(model, held_out)
    tested = torch.stack([own.y[0] for own in held_out])
    y = Region(model.domain).uniform(SPREAD_POINTS, Random(tested.device, "spread"))
    at_tested, spread = _spread(model, torch.cat([tested, y])).split([len(tested), len(y)])
    errors = _rms(found.levels / at_tested).hypot(found.bias)
    worst = (errors * spread).amax(1)
    warnings += _poor("lam", "eigenvalues", errors, POOR_LEVEL)
    warnings += _poor("u", "states", found.states, POOR_STATE)
    is_high = (y[worst.argmax()] > model.domain.center)[names.moving :].tolist()
    ends = zip(names.ranged.items(), is_high, strict=True)
    return entries | {
        "error_estimate": float(errors.max()),
        "eigenvalue_error_estimates": errors.tolist(),
        "state_error_estimates": found.states.tolist(),
        "worst_corner": {column: own[side] for (column, own), side in ends},
        "worst_corner_error": float(worst.max()),
        "verdict": "poor" if warnings else "estimated",
    }


def _spread(model: Members, y: Tensor) -> Tensor:
    """Each eigenvalue's error at y over its RMS, as the changes by the later half of the members
    suggest it. It often gathers in one corner, which a few held-out members would miss."""
    parameters, count = y[:, model.domain.moving :], len(model.members)
    earlier = [model.earlier_eigenvalues(parameters, k) for k in range(count // 2, count)]
    squares = (torch.stack(earlier) - model.eigenvalues(parameters)).square().mean(0) + 1e-200
    return (EVEN + (1 - EVEN) * squares / squares.mean(0)).sqrt()


def _poor(symbol: str, what: str, errors: Tensor, most: float) -> list[str]:
    poor = [index for index, own in enumerate(errors.tolist()) if not own <= most]
    if not poor:
        return []
    listed = ", ".join(
        f"{symbol}{index + 1 if index else ''} {errors[index]:.1e}" for index in poor
    )
    cause = " Levels that cross have a kink, which no polynomial follows." * (poor[-1] > 0)
    return [f"Over the ranges, some {what} have large relative errors: {listed}.{cause} {_REMEDY}"]
