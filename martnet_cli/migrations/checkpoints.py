"""The content of a checkpoint, from any earlier version."""

import math
from typing import Any

import torch
from torch import Tensor

from martnet_cli.formulas.formula import stored_nodes
from martnet_cli.formulas.syntax import written
from martnet_cli.migrations.trees import with_trees
from martnet_cli.problem.domain_spec import stored_domain

_BEFORE_THEY_EXISTED: dict[str, Any] = {
    "recoveries": 0, "least_defect": math.inf, "start_up": 0.0, "reviews": [],
}  # fmt: skip
_OF_FEATURES: dict[str, dict[str, Any]] = {"corner": {"power": 2 / 3}, "sides": {"orders": [16, 8]}}
"""The values that keys had before they were stored."""


def upgraded_checkpoint(state: dict[str, Any], version: int) -> dict[str, Any]:
    if version < 3:
        _list_the_features(state)
    if version < 12:
        state = _BEFORE_THEY_EXISTED | state
        _complete_the_model(state["spec"])
        _keep_the_optimizer_in_use(state)
    if version < 13:
        _restate_the_features(state)
        with_trees(state)
    return state


def _list_the_features(state: dict[str, Any]) -> None:
    """Each feature had a key of its own. Version 1 has no pairs."""
    spec = state["spec"]
    features = [
        entry | {"kind": "corner" if entry["form"] == "corner" else "radial"}
        for entry in spec.pop("radial")
    ]
    features.append({"kind": "pairs", "degree": spec["degree"], "shared": spec["cross_degree"]})
    if faces := spec.pop("bump"):
        features.append({"kind": "bump"} | faces)
    if width := spec.pop("mollifier"):
        features.append({"kind": "mollifier", "width": width})
    spec |= {"features": features, "gated_only": False}
    for holder in (state, *(method.get("first", {}) for method in state["methods"])):
        if weights := holder.get("model"):
            none: Tensor = weights["network.correction"].new_zeros(0, 3, dtype=torch.long)
            weights["network.columns.0.pairs"] = weights.pop("network.pairs", none)


def _complete_the_model(spec: dict[str, Any]) -> None:
    """Small networks were of one kind, and before version 8 none of them took messages."""
    spec.setdefault("idle", [])
    spec["features"] = [_OF_FEATURES.get(entry["kind"], {}) | entry for entry in spec["features"]]
    if shaped := spec.get("shaped"):
        shaped["nets"] = [
            {"messages": 0} | net | _network(net["sizes"], "tanh") for net in shaped["nets"]
        ]
    if dated := spec.get("dated"):
        dated["at_dates"] = _network(dated.pop("sizes"), "silu")
        dated["between"] = _network(dated["between"], "silu")


def _restate_the_features(state: dict[str, Any]) -> None:
    """A corner's entry had one direction. A peak's Gaussians were a kind of feature, which at first
    reached as far as the domain."""
    members = state["model"].get("_extra_state", [])
    for spec in (state["spec"], *(member["spec"] for member in members)):
        for entry in (own for own in spec["features"] if own["kind"] == "corner"):
            entry["turns"] = [entry.pop("turn")]
        for entry in (own for own in spec["features"] if own["kind"] == "peak"):
            if "size" not in entry:
                domain = stored_domain(state["domain"], state["dim"], torch.device("cpu"))
                entry["size"] = domain.size
            center, width, size = (entry.pop(key) for key in ("center", "width", "size"))
            count = 2 + math.ceil(math.log(8 * size / width, 1.3))
            clearance = written("sqrt(sum((x - c)^2) + w^2)/r", w=width, r=size)
            entry |= {
                "kind": "formulas",
                "mark": "peaks",
                "formulas": [stored_nodes(written("exp(-min(sum((x - c)^2)*k, 100))"))],
                "constants": {"c": center, "k": [(width / 4 * 1.3**n) ** -2 for n in range(count)]},
                "clearance": stored_nodes(clearance),
            }


def _network(sizes: list[int], activation: str) -> dict[str, Any]:
    return {"sizes": sizes, "body": "mlp", "activations": [activation] * (len(sizes) - 2)}


def _keep_the_optimizer_in_use(state: dict[str, Any]) -> None:
    """Every run had a gradient optimiser, even if that moved no weight. In version 1 SOAP has no
    weights for its rows and columns."""
    if state["spec"].get("shaped"):
        state["optimizer"] = None
    for slot in (state["optimizer"] or {}).get("slots", []):
        rows, columns = slot["mean"].shape
        slot.setdefault("row_weight", slot["mean"].new_ones(rows, 1))
        slot.setdefault("column_weight", slot["mean"].new_ones(1, columns))
    for method in state["methods"]:
        if updates := method.pop("shaped", None):
            method["updates"] = updates | {"remembered": updates["gram"]}
