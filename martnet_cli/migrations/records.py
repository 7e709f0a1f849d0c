"""The content of run.json, from any earlier version."""

from typing import Any

_BEFORE_THEY_EXISTED: dict[str, dict[str, Any]] = {
    "network": {
        "pair_features": 0, "gates": False, "separation": False, "symmetry": False,
        "shaped": False, "blocks": False, "sources": 0,
    },
    "sampler": {"paced": False},
    "optimizer": {"full_rate_steps": None, "linear_decay_power": 1},
    "trainer": {"tensorboard": False, "stop_stalled": False},
}  # fmt: skip
_OF_METHODS: dict[str, dict[str, Any]] = {
    "conditional": {"drop_idle": False},
    "paper": {"batching": "blind", "constraint": "penalty"},
}
"""For each setting that a later version added, the value under which a run behaves as it did."""
_UNTUNED: dict[str, dict[str, Any]] = {
    "method": {
        "states": 128, "boundary_points": 384, "directions": "auto", "dt": 0, "gradient": "auto",
    },
    "network": {
        "body": "gated", "widths": [96, 32], "activations": ["sin", "silu"],
        "input_spread": "auto", "degree": "auto", "cross_features": "auto", "pair_features": 2500,
    },
    "loss": {"martingale": 1, "boundary": 100, "flux": 3},
    "optimizer": {
        "name": "soap", "lr": 1e-2, "full_rate_steps": 12000, "betas": [0.9, 0.9], "refresh": 20,
        "warmup": 50, "linear_decay": 0.8, "linear_decay_power": 2, "decay": 1,
    },
}  # fmt: skip
"""Up to version 9, changing any of these made `auto` choose the plain network."""


def upgraded_record(record: dict[str, Any]) -> dict[str, Any]:
    if record["format_version"] >= 10:
        return record
    settings = dict(record["settings"])
    additions = _BEFORE_THEY_EXISTED | {"method": _OF_METHODS.get(settings["method"]["name"], {})}
    for group, keys in additions.items():
        settings[group] = keys | settings[group]
    _choose_the_model(settings)
    return {"natural_faces": False} | record | {"settings": settings}


def _choose_the_model(settings: dict[str, Any]) -> None:
    """A shaped model took Gauss-Newton updates of its own size, whatever the settings said."""
    network, method = settings["network"], settings["method"]
    is_untuned = all(
        settings[group].get(key) == value
        for group, keys in _UNTUNED.items()
        for key, value in keys.items()
    )
    for key in ("shaped", "blocks"):
        network[key] = is_untuned if network[key] == "auto" else network[key]
    if method["name"] != "conditional" or not (network["shaped"] or is_untuned):
        return
    for group, keys in (
        ("optimizer", ["name"]),
        ("method", ["states", "boundary_points"]),
        ("network", ["body", "widths", "activations"]),
    ):
        for key in keys:
            if settings[group][key] == _UNTUNED[group][key]:
                settings[group][key] = "auto"
