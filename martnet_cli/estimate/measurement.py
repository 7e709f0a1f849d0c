"""The mean square of an error, from noisy samples of it at weighted points."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Starts:
    """Points, with their `weights` in the mean square. Where the error is known only up to a
    constant, its mean over the rows `level` is zero."""

    x: Tensor
    weights: Tensor
    level: slice | None = None


@dataclass(frozen=True)
class Measurement:
    """The mean `error` at the points `x` times their weights, the RMS of the error, and the `noise`
    in that."""

    x: Tensor
    error: Tensor
    rms: float
    noise: float

    @property
    def is_lost(self) -> bool:
        """In the noise. If rare paths hold the error, a sample that missed them looks like this."""
        return self.rms < self.noise

    @staticmethod
    def of(starts: Starts, samples: Tensor) -> "Measurement":
        """From (points, repeats). The mean square gets half a standard error added, since rare
        paths hold much of it, and most samples fall short. So an error that is lost in the noise
        counts as about the size of the noise."""
        if starts.level is not None:
            samples = samples - samples[starts.level].mean()
        variances = starts.weights * samples.var(1) / samples.shape[1]
        squares = starts.weights * samples.mean(1).square() - variances
        # Two figures for the standard error of their mean. One stray path inflates the first,
        # and an error that varies from point to point the second.
        errors = (2 * variances.square().mean()).sqrt(), squares.std()
        square, noise = float(squares.mean()), float(min(errors)) / len(samples) ** 0.5
        error = starts.weights * samples.mean(1)
        return Measurement(starts.x, error, (max(square, 0) + noise / 2) ** 0.5, noise**0.5)

    def with_more(self, other: "Measurement") -> "Measurement":
        """Each counts by its number of points."""
        share = len(other.x) / (len(self.x) + len(other.x))
        rms = math.hypot((1 - share) ** 0.5 * self.rms, share**0.5 * other.rms)
        noise = math.hypot((1 - share) * self.noise**2, share * other.noise**2) ** 0.5
        x, error = torch.cat([self.x, other.x]), torch.cat([self.error, other.error])
        return Measurement(x, error, rms, noise)
