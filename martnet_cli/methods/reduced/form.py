"""The description of a reduced model: its grid, and the network of its modes' amplitudes."""

from typing import Any

from martnet_cli.networks.build import WIDE
from martnet_cli.networks.description import of_leaf
from martnet_cli.networks.polynomials import cross_degree
from martnet_cli.networks.reduced import ReducedBasis
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.blocks import Blocks
from martnet_cli.structure.plan import Plan

MODES, PER_RANGE, MAX_MODES = 128, 6, 192
"""100 modes hold a plate of 16 conductivities to 1e-5. A source that moves over it needs more."""
SPARE = 16
"""The body's layers are this much wider than its outputs."""
GAIN = 2.0
"""The length of the body's inputs, in a corner of the ranges."""
AXIS_FEATURES, MAX_DEGREE, CROSS_FEATURES = 96, 24, 700
"""The head's polynomials."""


def on_grid(
    problem: Problem, knots: list[list[float]], amplitudes: dict[str, Any] | None = None
) -> dict[str, Any]:
    """The model's spec. Without the entry of a network of `amplitudes` it is one spline."""
    entry = {"kind": ReducedBasis.kind, "knots": knots, "amplitudes": amplitudes}
    return of_leaf(problem, entry).spec()


def reduced_form(plan: Plan) -> dict[str, Any]:
    problem, blocks = plan.samples.problem, plan.followed(Blocks)
    assert blocks is not None
    assert blocks.knots is not None
    if not (ranges := problem.dim - problem.domain.moving):
        return on_grid(problem, blocks.knots)
    modes = min(max(MODES, PER_RANGE * ranges), MAX_MODES)
    degree = max(2, min(MAX_DEGREE, AXIS_FEATURES // ranges))
    shape = plan.settings.network.shape("gated", [modes + SPARE] * 2, ["sin", "silu"])
    amplitudes: dict[str, Any] = {
        "gain": GAIN / ranges**0.5,
        "features": [],
        "degree": degree,
        "cross_degree": cross_degree(ranges, degree, CROSS_FEATURES, periodic=False),
        "outputs": modes,
    }
    return on_grid(problem, blocks.knots, WIDE | shape | amplitudes)
