"""Reading a user's YAML as plain data, within limits."""

import re
from pathlib import Path
from typing import Any

import yaml

from martnet_cli.base.errors import InputError
from martnet_cli.base.limits import check_limit
from martnet_cli.reading.text import FENCE, open_text


class _Loader(yaml.SafeLoader):
    """YAML 1.2's numbers and booleans: `1e-3` is a number, `010` is ten, and `on` is a name.
    Unlike in ruamel.yaml, a date stays text."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    message = f"the key '{key.value}' appears twice; keep one"
                    raise yaml.MarkedYAMLError(problem=message, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


for _tag, _pattern in (
    ("null", r"~|null|Null|NULL|"),
    ("bool", r"true|True|TRUE|false|False|FALSE"),
    ("int", r"[-+]?[0-9]{1,18}"),
    ("float", r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?"),
    ("merge", r"<<"),
):
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value))


def read_yaml(file: Path) -> Any:
    check_limit("YAML_BYTES", file.stat().st_size, f"{file}: the size in bytes")
    with open_text(file) as stream:
        text = stream.read()
    text = re.sub("[\u00a0\u202f]", " ", re.sub("[\u200b\ufeff\x1a]", "", text))
    text = re.sub("[\u201c\u201d]", '"', re.sub("[\u2018\u2019]", "'", text))
    text = re.sub(r"(?m)[ \t]+$", "", FENCE.sub("", text))
    try:
        _check_size(text, file)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        if "'\\t'" in str(error.problem):
            remedy = " Indent with spaces, not tabs."
        elif "twice" not in str(error.problem):
            remedy = " Check the indentation, and quote a formula that has ': ' or is inside { }."
        else:
            remedy = ""
        raise InputError(f"{file}, line {line}: {error.problem}.{remedy}") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{file} is not YAML text: {error}") from None


def _check_size(text: str, file: Path) -> None:
    """Count the nodes that aliases would expand to, without expanding them."""
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    nodes = aliases = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            aliases += 1
            check_limit("YAML_ALIASES", aliases, f"{file}: the number of aliases")
            if any(anchor == event.anchor for anchor, _ in opened):
                raise InputError(f"{file}: the alias *{event.anchor} contains itself. Remove it.")
            nodes += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, nodes))
            check_limit("NESTING", len(opened), f"{file}: the depth of nesting")
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            nodes += 1
            sizes[anchor] = nodes - before
        else:
            nodes += 1
    check_limit("YAML_NODES", nodes, f"{file}: the number of values, with aliases expanded,")
