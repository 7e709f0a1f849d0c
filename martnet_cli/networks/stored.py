"""Models from checkpoints of versions 1 and 2, in which each feature had a key of its own."""

from typing import Any

from torch import Tensor

from martnet_cli.networks.features.bump import Bump
from martnet_cli.networks.features.corners import Corner
from martnet_cli.networks.features.mollifier import Mollifier
from martnet_cli.networks.features.pairs import Pairs
from martnet_cli.networks.features.radial import Radial


def upgrade_spec(spec: dict[str, Any]) -> dict[str, Any]:
    spec = dict(spec)
    features = [
        entry | {"kind": (Corner if entry["form"] == "corner" else Radial).kind}
        for entry in spec.pop("radial")
    ]
    features.append(Pairs.none_yet(spec["degree"], spec["cross_degree"]))
    if faces := spec.pop("bump"):
        features.append(Bump.of(**faces))
    if width := spec.pop("mollifier"):
        features.append(Mollifier.of(width))
    return spec | {"features": features, "gated_only": False}


def upgrade_weights(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """Version 1 has no pairs."""
    weights = dict(weights)
    none = weights["network.correction"].new_zeros(0, 3).long()
    weights["network.columns.0.pairs"] = weights.pop("network.pairs", none)
    return weights
