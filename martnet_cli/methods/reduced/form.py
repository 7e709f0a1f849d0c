"""The description of a reduced model: its grid, and the network of its modes' amplitudes."""

from typing import Any

from martnet_cli.networks.build import NO_NETWORK, model_spec
from martnet_cli.networks.polynomials import cross_degree
from martnet_cli.structure.plan import Plan

MODES, PER_RANGE, MAX_MODES = 128, 6, 192
"""100 modes hold a plate of 16 conductivities to 1e-5. A source that moves over it needs more."""
SPARE = 16
"""The body's layers are this much wider than its outputs."""
GAIN = 2.0
"""The length of the body's inputs, in a corner of the ranges."""
AXIS_FEATURES, MAX_DEGREE, CROSS_FEATURES = 96, 24, 700
"""The head's polynomials."""


def reduced_form(plan: Plan) -> dict[str, Any]:
    problem = plan.samples.problem
    spec = model_spec(
        problem, plan.settings.network.model_copy(update=NO_NETWORK), [], **plan.choices()
    )
    if not (ranges := problem.dim - problem.domain.moving):
        return spec | {"amplitudes": None}
    modes = min(max(MODES, PER_RANGE * ranges), MAX_MODES)
    degree = max(2, min(MAX_DEGREE, AXIS_FEATURES // ranges))
    amplitudes: dict[str, Any] = plan.settings.network.shape(
        "gated", [modes + SPARE] * 2, ["sin", "silu"]
    ) | {
        "gain": GAIN / ranges**0.5,
        "features": [],
        "degree": degree,
        "cross_degree": cross_degree(ranges, degree, CROSS_FEATURES, periodic=False),
        "outputs": modes,
        "gated_only": False,
        "head_scale": 0.0,
    }
    return spec | {"amplitudes": amplitudes}
