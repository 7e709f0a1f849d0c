"""The settings that differ from the default method's own."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import yaml

from martnet_cli.base.package_data import CONF
from martnet_cli.base.settings import Section, Settings


def changed_among(settings: Settings, keys: Iterable[str]) -> list[str]:
    """Those of the keys that are not at their default. A group stands for all of its keys."""
    found = []
    for key in keys:
        group, _, name = key.partition(".")
        section: Section = getattr(settings, group)
        usual = type(section).model_validate(_content(group, "conditional"))
        names = [name] if name else [word for word, _ in section if word != "name"]
        found += [f"{group}.{n}" for n in names if getattr(section, n) != getattr(usual, n)]
    return found


@cache
def _content(group: str, option: str) -> dict[str, Any]:
    """A file of conf/, over those that its `defaults` name."""
    content = yaml.safe_load((CONF / group / f"{option}.yaml").read_text(encoding="utf-8"))
    bases = [_content(group, base) for base in content.pop("defaults", []) if base != "_self_"]
    return {key: value for part in (*bases, content) for key, value in part.items()}
