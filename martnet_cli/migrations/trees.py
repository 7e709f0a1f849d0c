"""The models of checkpoints before version 13, as trees.

Until then a model was one of five classes, and its formula was in the code. These are those
formulas. They must not follow later changes of the models that new runs write.
"""

import math
from typing import Any

import torch
from torch import Tensor

from martnet_cli.formulas.forest import stored_trees
from martnet_cli.formulas.formula import restored_tree
from martnet_cli.formulas.syntax import Node, name, total, written

Spec = dict[str, Any]
Weights = dict[str, Any]

TERMS, FACTORS = ("start", "separated", "products"), ("bump", "rim", "ramp", "mollifier", "cusps")
OF_NETWORK = (
    "body", "widths", "activations", "gain", "degree", "cross_degree", "outputs", "gated_only",
    "head_scale",
)  # fmt: skip
FACTS = ("outputs", "idle", "levels_off", "window", "coverage")


def with_trees(state: dict[str, Any]) -> None:
    """Convert a checkpoint in place, with the models that its reviews have kept."""
    spec, weights = state["spec"], state["model"]
    trained, first = _CONVERSIONS[spec["form"]], None
    answer = _products if _is_separated(spec, weights) else trained
    if spec.get("shaped"):
        trained, first = _shaped, _before_shaped
        answer = trained if len(weights["shaped.offset"]) else first
    state |= answer(spec, weights).stored()
    state["trained"] = None if answer is trained else trained(spec, weights).stored()
    for method in state["methods"]:
        for key, convert in (("first", first or trained), ("best", trained)):
            if method.get(key):
                method[key]["model"] = convert(spec, method[key]["model"]).weights
        if "policy" in method:  # a run with time, which kept no first model if it had no steps
            method["policy"] = {}
            if not (state["step"] or method.get("first")):
                method["first"] = {"model": state["model"], "defect": math.inf}


class _Converted:
    """The trees, leaves and weights of one model."""

    def __init__(self, spec: Spec, weights: Weights) -> None:
        self.old_spec, self.old = spec, weights
        self.trees: dict[str, Node] = {}
        self.leaves: dict[str, Spec] = {}
        self.facts = {key: spec[key] for key in FACTS if key in spec}
        self.facts |= {"holds_walls": False, "relative": False, "constants": {}}
        self.weights = {
            f"chart.{key}": weights[f"network.chart.{key}"] for key in ("center", "reach")
        }

    def stored(self) -> dict[str, Any]:
        spec = stored_trees(self.trees) | {"leaves": self.leaves} | self.facts
        return {"spec": spec, "model": self.weights}

    def leaf(self, key: str, entry: Spec, old: str | None = None, new: str = "") -> Node:
        """Its weights are those whose names began with `old`, which `new` replaces."""
        self.leaves[key] = entry
        for word, value in self.old.items():
            if old is not None and word.startswith(old) and "chart." not in word:
                self.weights[f"leaves.{key}.{new}{word.removeprefix(old)}"] = value
        return name(f"the {key}")

    def number(self, key: str, value: Tensor) -> Node:
        self.weights[f"leaves.{key}.value"] = value
        return self.leaf(key, {"kind": "number", "value": 0.0, "shape": list(value.shape)})

    def features(self, kinds: tuple[str, ...]) -> list[Spec]:
        return [entry for entry in self.old_spec["features"] if entry["kind"] in kinds]

    def network(self) -> Node:
        spec = self.old_spec
        own = [entry for entry in spec["features"] if entry["kind"] not in TERMS + FACTORS]
        entry = {key: spec[key] for key in OF_NETWORK} | {"kind": "network", "features": own}
        return self.leaf("network", entry, "network.")

    def factors(self) -> tuple[list[Node], list[Node]]:
        factors = {f"factor{k}": entry for k, entry in enumerate(self.features(FACTORS))}
        values = [written("a[0]", a=self.leaf(*own)) for own in factors.items()]
        return values, [name(f"the log of {key}") for key in factors]

    def base(self) -> Node:
        """The shift and the terms. The start had an offset, times its last formula."""
        terms = [self.number("shift", self.old["shift"])]
        for k, entry in enumerate(self.features(TERMS)):
            if entry["kind"] == "start":
                offsets = (f"terms.{k}.offset", f"terms.{k}.inner.offset")
                terms.append(self.offset(next(self.old[own] for own in offsets if own in self.old)))
                term = self.leaf(f"term{k}", entry | {"formulas": entry["formulas"][:-1]})
            else:
                term = self.leaf(f"term{k}", entry, f"terms.{k}.")
            terms.append(written("a[0]", a=term))
        return total(terms)

    def offset(self, value: Tensor) -> Node:
        (start,) = self.features(("start",))
        entry = {
            "kind": "traits",
            "formulas": start["formulas"][-1:],
            "constants": start["constants"],
        }
        return written("c*s[0]", c=self.number("offset", value.sum()), s=self.leaf("share", entry))

    def shaped_trees(self) -> tuple[Node, ...]:
        """u, the clearance of a steady model, and each network's inputs."""
        shaped = self.old_spec["shaped"]
        self.facts["constants"] = shaped["constants"]
        if shaped["walls"]:
            self.leaf(
                "gaps", {"kind": "gaps", "groups": shaped["walls"], "exposed": shaped["exposed"]}
            )
        return restored_tree(shaped["nodes"]).args


def _field(spec: Spec, weights: Weights) -> _Converted:
    new = _Converted(spec, weights)
    base, (factors, logs) = new.base(), new.factors()
    scale = new.number("scale", weights["scale"])
    u = written("a + c*v", a=base, c=scale, v=Node("*", (new.network(), *factors)))
    new.trees = {"u": u, "base": base, "factor": Node("*", (scale, *factors))}
    if logs:
        new.trees["log_factor"] = total(logs)
    new.facts["holds_walls"] = any(entry.get("holds", True) for entry in new.features(FACTORS))
    return new


def _before_shaped(spec: Spec, weights: Weights) -> _Converted:
    """Without time, its network was never solved for."""
    if "window" in spec:
        return _field(spec, weights)
    new = _Converted(spec, weights)
    new.trees = {"u": new.base(), "clearance": new.shaped_trees()[1]}
    return new


def _shaped(spec: Spec, weights: Weights) -> _Converted:
    new, shaped = _Converted(spec, weights), spec["shaped"]
    u, clearance, *inputs = new.shaped_trees()
    for index, net in enumerate(shaped["nets"]):
        key, entry = f"net{index}", net | {"kind": "small"}
        for role in ("input", "message"):
            trees = {f"{key} {role} {k}": inputs.pop(0) for k in range(net[f"{role}s"])}
            new.trees, entry[f"{role}s"] = new.trees | trees, list(trees)
        new.leaf(key, entry, f"shaped.nets.{index}.", "perceptron.")
    if "window" in spec:
        new.leaf("ramp", new.features(("ramp",))[0])
        new.trees["u"] = total([u, new.offset(weights["shaped.offset"])])
    else:
        new.trees |= {"u": u, "clearance": clearance}
    new.facts |= {key: shaped[key] for key in ("size", "relative", "holds_walls")}
    new.facts["first"] = _before_shaped(spec, weights).stored()["spec"]
    return new


def _is_separated(spec: Spec, weights: Weights) -> bool:
    return spec["form"] == "modes" and len(weights.get("terms.0.coefficients", ())) > 0


def _modes(spec: Spec, weights: Weights) -> _Converted:
    new = _Converted(spec, weights)
    log_peak, precision, mixing, _ = (
        new.number(key, weights[key]) for key in ("log_peak", "precision", "mixing", "peak")
    )
    none = weights["peak"].new_zeros(0, len(weights["peak"]) + 1)
    new.number("anchors", weights.get("anchors", none))
    network, (factors, logs), confinement = new.network(), new.factors(), list[Node]()
    if len(weights["precision"]):
        offset, tail = written("x - c", c=name("the chart's centre")), spec.get("tail")
        form = "c*(1 - sqrt(1 + dot(z @ P, z)/c))" if tail else "-0.5*dot(z @ P, z)"
        confinement.append(written(form, z=offset, P=precision, c=tail or 0))
    form = "M[0] + v[1:] @ M[1:]" if spec["outputs"] > 1 else "M[0]"
    ratios, first = written(form, M=mixing, v=network), written("v[0]", v=network)
    ground, log_factor = total([first, *confinement]), total([*confinement, *logs])
    log_ground = total([first, log_factor])
    new.trees = {
        "u": Node("*", (written("exp(g - p)", g=ground, p=log_peak), *factors, ratios)),
        "log": written("g - p + log(abs(f))", g=log_ground, p=log_peak, f=ratios),
        "log_factor": log_factor,
        "log_ground": log_ground,
        "log_squares": written("2*g + log(dot(f, f))", g=log_ground, f=ratios),
    }
    new.facts["reach"] = spec.get("reach", 4.0)
    return new


def _products(spec: Spec, weights: Weights) -> _Converted:
    """Their coefficients were scaled, and `log_peak` played no part."""
    new = _Converted(spec, weights)
    for key in ("precision", "peak"):
        new.number(key, weights[key])
    log_peak = new.number("log_peak", torch.zeros_like(weights["log_peak"]))
    products, logs = (
        new.leaf("products", {"kind": "products"}, "terms.0."),
        name("the log of products"),
    )
    new.trees = {
        "u": written("a*exp(-p)", a=products, p=log_peak),
        "log": written("a - p", a=logs, p=log_peak),
        "log_ground": written("a[0]", a=logs),
        "log_squares": Node("logsumexp", (written("2*a", a=logs),)),
    }
    return new


def _members(spec: Spec, weights: Weights) -> _Converted:
    new, members = _Converted(spec, weights), []
    new.trees["u"] = new.leaf("members", {"kind": "members"})
    for k, member in enumerate(weights["_extra_state"]):
        start = f"states.{k}."
        own = {key.removeprefix(start): weights[key] for key in weights if key.startswith(start)}
        convert = _products if _is_separated(member["spec"], own) else _modes
        stored = convert(member["spec"], own).stored()
        members.append(member | {"spec": stored["spec"]})
        new.weights |= {f"leaves.members.{start}{key}": own for key, own in stored["model"].items()}
    new.weights["leaves.members._extra_state"] = members
    return new


def _one_leaf(spec: Spec, weights: Weights, entry: Spec, starts: tuple[str, ...]) -> _Converted:
    """Its weights are those whose names have one of these `starts`."""
    new = _Converted(spec, weights)
    new.old = {key: value for key, value in weights.items() if key.startswith(starts)}
    new.trees["u"] = new.leaf(entry["kind"], entry, "")
    return new


def _dated(spec: Spec, weights: Weights) -> _Converted:
    entry = spec["dated"] | {"kind": "dated", "has_point": spec["has_point"]}
    return _one_leaf(spec, weights, entry, ("at_dates.", "between.", "corrections"))


def _reduced(spec: Spec, weights: Weights) -> _Converted:
    entry = {"kind": "reduced", "knots": spec["knots"], "amplitudes": spec["amplitudes"]}
    return _one_leaf(spec, weights, entry, ("amplitudes.", "table", "scale"))


_CONVERSIONS = {
    "field": _field, "modes": _modes, "members": _members, "dated": _dated, "reduced": _reduced,
}  # fmt: skip
