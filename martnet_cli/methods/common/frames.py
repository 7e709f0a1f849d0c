"""How many directions a jet carries: a few for gradient steps, and all of them for measuring."""

from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.base.settings import ConditionalSettings
from martnet_cli.jets.sketch import draw_frame

FULL_FRAME_DIM = 128


def direction_count(options: ConditionalSettings, dim: int) -> int:
    if options.directions == "auto":
        return dim if dim <= 12 else 8
    return options.directions


def measuring_frame(dim: int, random: Random) -> Tensor:
    return draw_frame(dim, dim if dim <= FULL_FRAME_DIM else 32, random)
