"""Where in the cube of the ranges members are solved."""

import math

from torch import Tensor


def crowded(even: Tensor) -> tuple[Tensor, Tensor]:
    """Places (N, ranges) from even ones in [-1, 1], and the weights that make them even again.

    A fit errs most at the ends of the ranges, so with few ranges the places crowd there, as
    Chebyshev's do. With many, every place is near some end.
    """
    share, angle = max(1, even.shape[1]) ** -0.5, math.pi / 2 * even
    slopes = 1 - share + share * math.pi / 2 * angle.cos()
    return even.lerp(angle.sin(), share), slopes.prod(1)
