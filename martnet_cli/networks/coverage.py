"""Where a model is a guess: past the states of a run with time, or past its ridges' reach."""

import logging
from collections import Counter

import torch
from torch import Tensor

from martnet_cli.networks.features.ridges import Ridges
from martnet_cli.networks.model import Model

log = logging.getLogger(__name__)
BINS, MARGIN = 8, 1.1


def _extent(model: Model, y: Tensor) -> tuple[Tensor, Tensor]:
    """Each point's bin of time, and the RMS and the largest of its coordinates in the chart."""
    chart, domain = model.chart, model.domain
    z = ((y - chart.center) / chart.reach)[:, :-1]
    share = (y[:, -1] - domain.low[-1]) / (domain.high[-1] - domain.low[-1])
    bins = (BINS * share.nan_to_num(0)).long().clamp(0, BINS - 1)
    return bins, torch.stack([z.square().mean(1).sqrt(), z.abs().amax(1)], 1)


def measure_coverage(model: Model, y: Tensor) -> list[list[float]]:
    bins, sizes = _extent(model, y)
    groups = [own if len(own := sizes[bins == index]) else sizes for index in range(BINS)]
    return [own.quantile(0.998, dim=0).tolist() for own in groups]


def uncovered(model: Model, y: Tensor) -> Tensor:
    if ridges := model.has(Ridges) and model.network.inputs.of_kind(Ridges):
        return ridges.beyond(y)
    if "coverage" not in model.spec:
        return torch.zeros_like(y[:, 0], dtype=torch.bool)
    bins, sizes = _extent(model, y)
    return (sizes > MARGIN * y.new_tensor(model.spec["coverage"])[bins]).any(1)


def limit_of(model: Model) -> str | None:
    """A sentence on where the model is a guess, if it is so anywhere in its domain."""
    if model.has(Ridges):
        return (
            "This symmetric model is wrong beyond its reach: at the rare points that lie further "
            "along its directions than paths went."
        )
    if model.domain.coordinates.ranges:
        return "This model is a guess outside its parameters' ranges, or far from where it trained."
    if "coverage" in model.spec and model.domain.space.kind == "space":
        return "This model is a guess beyond where the paths from its region went."
    return None


class Guesses:
    """Counts the points at which a model was not trained, for a warning at the end."""

    def __init__(self, model: Model) -> None:
        self.model, self.total, self.far = model, 0, 0
        self.beyond = Counter[str]()
        """By each parameter's column, the values outside its range."""

    def add(self, y: Tensor) -> "Guesses":
        names, self.total = self.model.domain.coordinates, self.total + len(y)
        y = y.detach()[self.model.domain.contains(y.detach())]
        for axis, (column, (low, high)) in enumerate(names.ranged.items(), names.moving):
            within = y[:, axis].clamp(low, high)
            self.beyond[column] += int(((y[:, axis] - within).abs() > 1e-6 * (high - low)).sum())
            y[:, axis] = within
        self.far += int(uncovered(self.model, y).sum())
        return self

    def warn(self) -> None:
        unknown = "so u is not covered by training or by the error estimate there"
        for column, count in (+self.beyond).items():
            low, high = self.model.domain.coordinates.ranged[column]
            log.warning(
                "%d of %d points have %s outside its range, %g to %g, %s.",
                count, self.total, column, low, high, unknown,
            )  # fmt: skip
        if self.far:
            remedy = " Widen the problem's `region`." * ("coverage" in self.model.spec)
            log.warning(
                "%d of %d points lie beyond where the paths went, %s.%s",
                self.far, self.total, unknown, remedy,
            )  # fmt: skip
