"""Measurements of u, and how far a family's model is from them."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.networks.members import Members
from martnet_cli.networks.model import Model
from martnet_cli.problem.ranges import with_parameters
from martnet_cli.reporting.predictions import predict

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Misfit:
    """u was `measured` at the model's points `y`, whose `free` axes are to be found.

    Their values are given as shares of their ranges, from 0 to 1. Residuals are in units of
    `sigma`, which is 1 if it is not `known`.
    """

    model: Model
    y: Tensor
    measured: Tensor
    sigma: Tensor
    known: bool
    free: list[int]

    @staticmethod
    def of(
        model: Model, x: Tensor, fixed: Mapping[str, Tensor], u: Tensor, sigma: Tensor | None
    ) -> "Misfit":
        """From rows of the coordinates and any time, and the `fixed` parameters by column."""
        domain, names = model.domain, model.domain.coordinates
        if not names.ranges:
            raise InputError(
                "this run's problem has no parameter with a range, so there is nothing to fit. "
                "Write one as `r: {low: 0.01, high: 0.1}`, and train again."
            )
        if model.has(Members):
            raise InputError(
                "fit: an eigenfunction has no scale of its own, so it cannot be fitted."
            )
        free = {key: names.columns().index(key) for key in names.ranged if key not in fixed}
        if not free:
            raise InputError("every parameter is a column or is set, so there is nothing to fit.")
        middles = {key: domain.center[axis] for key, axis in free.items()}
        y = with_parameters(x, middles | dict(fixed), names, "").to(domain.device)
        given = torch.ones_like(u) if sigma is None else sigma
        whole = Misfit(model, y, u.to(y), given.to(y), sigma is not None, list(free.values()))
        return whole._usable()

    def _usable(self) -> "Misfit":
        is_used = self.model.domain.contains(self.y) & self.measured.isfinite()
        for row in (is_used & ~((self.sigma > 0) & self.sigma.isfinite())).nonzero()[:1, 0]:
            raise InputError(
                f"sigma: it is {self.sigma[row]:g} in row {row + 1}. Give a deviation above 0."
            )
        if not is_used.any():
            raise InputError(
                "no measurement has a finite u at a point of the domain. Check the units and the "
                "order of the columns."
            )
        if left := int((~is_used).sum()):
            text = "%d of %d rows are left out, as not finite or outside the domain or its times."
            log.warning(text, left, len(is_used))
        if not self.known and is_used.sum() <= len(self.free):
            raise InputError(
                f"{int(is_used.sum())} measurement(s) cannot give {len(self.free)} parameter(s) "
                "and the noise too. Give more, or sigma, or fix some parameters."
            )
        return self[is_used]

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Tensor) -> "Misfit":
        return replace(self, y=self.y[rows], measured=self.measured[rows], sigma=self.sigma[rows])

    @property
    def columns(self) -> list[str]:
        return [self.model.domain.coordinates.columns()[axis] for axis in self.free]

    @property
    def widths(self) -> Tensor:
        return 2 * self.model.domain.half[self.free]

    def values(self, shares: Tensor) -> Tensor:
        return self.model.domain.low[self.free] + self.widths * shares

    def points(self, shares: Tensor) -> Tensor:
        """(..., rows, d), for shares (..., free)."""
        y = self.y.repeat(*shares.shape[:-1], 1, 1)
        y[..., self.free] = self.values(shares)[..., None, :]
        return y

    def residuals(self, shares: Tensor) -> Tensor:
        """(..., rows): the model less the measurement."""
        y = self.points(shares)
        u = self.model.evaluate(y.flatten(0, -2)).view(y.shape[:-1])
        return (u - self.measured) / self.sigma

    def jacobian(self, shares: Tensor) -> Tensor:
        """(rows, free). At the given end of time a model's kink may have no slope."""
        slopes = predict(self.model, self.points(shares), "gradient")[:, 0, self.free]
        return slopes.nan_to_num(0, 0, 0) * self.widths / self.sigma[:, None]
