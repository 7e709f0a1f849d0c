"""Whether the user has tuned the plain network or its training, which other models ignore."""

from functools import cache

import yaml

from martnet_cli.base.package_data import CONF
from martnet_cli.base.settings import Section, Settings

_DEFAULTS = {
    "method": "conditional",
    "network": "gated",
    "loss": "conditional",
    "optimizer": "soap",
}
"""The file in each group of conf/ that has the default method's settings."""
_SHARED = {"constraint", "head_solve", "drop_idle", "walkers"}
_SHARED |= {"gates", "separation", "symmetry", "shaped", "blocks", "sources"}
"""Keys that mean the same with a shaped or a reduced model."""


def first_tuned(settings: Settings) -> str | None:
    """Such a setting that is not at its default, as it would be typed."""
    if settings.method.name != _DEFAULTS["method"]:
        return f"method={settings.method.name}"
    for group in _DEFAULTS:
        own: Section = getattr(settings, group)
        usual = _usual(group, type(own))
        for key, value in own:
            if key not in _SHARED and value != getattr(usual, key):
                return f"{group}.{key}={str(value).replace(' ', '').lower()}"
    return None


@cache
def _usual(group: str, made: type[Section]) -> Section:
    file = CONF / group / f"{_DEFAULTS[group]}.yaml"
    return made.model_validate(yaml.safe_load(file.read_text(encoding="utf-8")))
