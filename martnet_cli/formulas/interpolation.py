"""interp(s, knots, values): linear between the knots, and constant beyond them."""

import torch
from torch import Tensor


def interp(s: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Its value at each entry of s. At a knot its slope is that of the next piece."""
    knots, values = knots.flatten(), values.flatten()
    if torch.compiler.is_compiling():  # ONNX has no search
        passed = (s[..., None] >= knots).sum(-1)
    else:
        passed = torch.searchsorted(knots, s.detach().to(knots).contiguous(), right=True)
    none = knots.new_zeros(1)
    slopes = torch.cat([none, (values[1:] - values[:-1]) / (knots[1:] - knots[:-1]), none])
    before, slope = (passed - 1).clamp_min(0), slopes[passed]
    return values[before] + slope * (s - knots[before])


def fault_of(knots: Tensor, values: Tensor) -> str | None:
    if knots.ndim != 1 or knots.shape != values.shape or len(knots) < 2:
        shapes = f"{tuple(knots.shape)} and {tuple(values.shape)}"
        return f"needs two vectors of one length, at least 2, and is given the shapes {shapes}"
    for row in (knots.diff() <= 0).nonzero()[:1, 0].tolist():
        return (
            f"needs knots that rise, and {float(knots[row + 1]):.10g} follows "
            f"{float(knots[row]):.10g}, as entry {row + 1}. Sort them, and drop any that repeats"
        )
    return None
