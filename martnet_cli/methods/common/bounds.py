"""A bracket of u at a point, from a stopping rule and its dual."""

from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor

MARGIN = 2
"""The bracket is widened by this many standard errors."""


@dataclass(frozen=True)
class PriceBounds:
    """With their standard errors, and an allowance for the `bias` of any time steps."""

    lower: float
    lower_error: float
    upper: float
    upper_error: float
    bias: float

    @staticmethod
    def of(rule: Tensor, dual: Tensor, side: int, bias: float = 0.0) -> "PriceBounds":
        """From each path's worth under the rule and in the dual."""
        lower, upper = ((float(own.mean()), standard_error(own)) for own in (rule, dual)[::side])
        return PriceBounds(*lower, *upper, bias)

    @property
    def bracket(self) -> tuple[float, float]:
        return (
            self.lower - MARGIN * self.lower_error - self.bias,
            self.upper + MARGIN * self.upper_error + self.bias,
        )

    def entries(self) -> dict[str, Any]:
        """For summary.json. The value is the bracket's middle."""
        low, high = self.bracket
        middle = {"value": (low + high) / 2, "value_uncertainty": (high - low) / 2}
        return middle | {"bounds": asdict(self)}


def standard_error(values: Tensor) -> float:
    return float(values.std()) / len(values) ** 0.5
