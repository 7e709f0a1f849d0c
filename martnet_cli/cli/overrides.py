"""Turning what a user typed into what Hydra's grammar accepts."""

import re
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from martnet_cli.base.errors import InputError, check_keys, suggest
from martnet_cli.base.package_data import EXPERIMENTS
from martnet_cli.cli.choices import group_options
from martnet_cli.problem.files import BUILT_IN_FOLDER, KEYS, built_ins, locate, read_problem
from martnet_cli.reading.text import existing_file
from martnet_cli.reading.yaml_file import read_yaml

_PLAIN_FLAGS = ("-m", "--multirun", "--resolve", "--hydra-help")
_VALUE_FLAGS = ("-c", "--cfg", "-p", "--package", "-cd", "--config-dir", "-i", "--info")
_NEEDED = ("method", "network", "sampler", "loss", "optimizer", "trainer")
_PATH_KEYS = ("sampler.file", "hydra.run.dir", "hydra.sweep.dir")
_LITERAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|true|false|null|'.*'|\".*\"", re.I)
_SWEEP = re.compile(r"(range|choice|interval|glob|tag|sort|shuffle|int|float)\(.*\)")


@dataclass
class Arguments:
    flags: list[str] = field(default_factory=list)
    overrides: list[str] = field(default_factory=list)

    @property
    def is_sweep(self) -> bool:
        return (
            bool({"-m", "--multirun"} & set(self.flags)) or "hydra.mode=MULTIRUN" in self.overrides
        )

    def value(self, key: str) -> str | None:
        given = [word.partition("=")[2] for word in self.overrides if word.startswith(f"{key}=")]
        return _unquoted(given[-1]) if given else None

    def config_dirs(self) -> list[Path]:
        pairs = zip(self.flags, self.flags[1:], strict=False)
        return [Path(value) for flag, value in pairs if flag in ("-cd", "--config-dir")]


def read_arguments(words: list[str]) -> Arguments:
    """Flags go first, files become options of their groups, and formulas and paths get quotes."""
    typed, words = Arguments(), list(words)
    while words:
        word = words.pop(0)
        flag, _, attached = word.partition("=")
        if flag in _VALUE_FLAGS:
            separate = (
                not attached and words and "=" not in words[0] and not words[0].startswith("-")
            )
            typed.flags += [flag, *([words.pop(0)] if separate else [attached] if attached else [])]
        elif word in _PLAIN_FLAGS:
            typed.flags.append(word)
        elif word.startswith("-"):
            raise InputError(
                f"there is no flag {word}. Settings are written key=value, as in seed=1."
            )
        elif "=" in word or word.startswith("~"):
            typed.overrides.append(word)
        else:
            raise InputError(f"'{word}' is not of the form key=value. Did you mean problem={word}?")
    return Arguments(
        typed.flags, [new for word in typed.overrides for new in _translate(word, typed)]
    )


def _needed(group: str) -> InputError:
    options = ", ".join(group_options()[group][:8])
    return InputError(f"{group}: a run needs one. Leave this out, or choose: {options}.")


def _translate(word: str, typed: Arguments) -> list[str]:
    full_key, equals, value = word.partition("=")
    key = full_key.lstrip("+")
    if key.lstrip("~") in _NEEDED and (key.startswith("~") or {"null", ""} & set(_split(value))):
        raise _needed(key.lstrip("~"))
    if not equals:
        return [word]
    if key in ("problem", "experiment"):
        whole = not typed.is_sweep or Path(value).is_file()
        register = _problem_option if key == "problem" else _experiment_option
        names = [register(_unquoted(item), typed) for item in ([value] if whole else _split(value))]
        return [f"{key}={','.join(names)}"]
    items = _split(value) if typed.is_sweep and not key.startswith("hydra.") else [value]
    if key in _PATH_KEYS or (key.startswith("problem.") and key.endswith(".file")):
        return [f"{full_key}={','.join(_path(key, item) for item in items)}"]
    if not key.startswith("problem."):
        return [word]
    top, *below = key.split(".")[1:]
    check_keys({top: None}, KEYS, "problem")
    if not typed.is_sweep and len(_split(value)) > 1:
        raise InputError(f"{key}: several values make a sweep. Add -m, or write a list as [a, b].")
    value = ",".join(item if _SWEEP.fullmatch(item) else _formula(item) for item in items)
    if value.startswith("{") and top != "parameters":
        return [f"++{key}=0", f"++{key}={value}"]  # replaces the old mapping, not merges with it
    return [f"{full_key if below else '++' + key}={value}"]


def _split(text: str) -> list[str]:
    """At the commas that are outside brackets and quotes."""
    items, depth, quote = [""], 0, ""
    for character in text:
        if quote or character in "'\"":
            quote = "" if character == quote else quote or character
        else:
            depth += (character in "([{") - (character in ")]}")
        if character == "," and not depth and not quote:
            items.append("")
        else:
            items[-1] += character
    return [item.strip() for item in items]


def _unquoted(text: str) -> str:
    quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    return text[1:-1].replace("\\'", "'") if quoted else text


def quoted(text: str) -> str:
    return "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text) + "'"


def _path(key: str, text: str) -> str:
    if text == "null":
        return text
    path = Path(_unquoted(text)).expanduser()
    return quoted(str(path.absolute() if key.startswith("problem.") else path))


def _is_one_list(text: str) -> bool:
    """`[1,2]*x[0]` is not: its first bracket closes before the end."""
    depths = list(accumulate((own == "[") - (own == "]") for own in text))
    return text.startswith("[") and depths[-1] == 0 and 0 not in depths[:-1]


def _formula(text: str) -> str:
    if _LITERAL.fullmatch(text) or text in ("[]", "{}"):
        return text
    if _is_one_list(text):
        return f"[{','.join(_formula(item) for item in _split(text[1:-1]))}]"
    if text[:1] + text[-1:] == "{}":
        pairs = [[side.strip() for side in item.partition(":")[::2]] for item in _split(text[1:-1])]
        return (
            "{"
            + ",".join(
                f"{k}:{_path('problem.', v) if k == 'file' else _formula(v)}" for k, v in pairs
            )
            + "}"
        )
    return quoted(text)


def _escaped(value: Any) -> Any:
    """A problem file is data, so `${...}` in it must not be taken for an interpolation."""
    if isinstance(value, dict):
        return {str(key): _escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escaped(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def _problem_option(name: str, typed: Arguments) -> str:
    mine = [
        file
        for folder in typed.config_dirs()
        if (file := folder / "problem" / f"{name}.yaml").is_file()
    ]
    file = mine[0] if mine else locate(name)
    if file.parent == BUILT_IN_FOLDER:
        return file.stem
    # The option's name is that of the folder under outputs/. It may not hide or be a built-in's.
    option = re.sub(r"[^A-Za-z0-9_]+", "_", file.stem).strip("_") or "problem"
    if (
        option in (*built_ins(), "usual", "null", "true", "false", "inf", "nan")
        or option[0].isdigit()
    ):
        option = f"my_{option}"
    while _REGISTERED.setdefault(option, file.resolve()) != file.resolve():
        option += "_"
    return register_problem(option, read_problem(file))


_REGISTERED: dict[str, Path] = {}


def register_problem(option: str, content: dict[str, Any]) -> str:
    try:
        ConfigStore.instance().store(option, _escaped(content), group="problem")
    except ValueError as error:
        raise InputError(
            f"problem: {str(error).splitlines()[0]}. Use numbers, lists and text."
        ) from None
    return option


def _experiment_option(name: str, typed: Arguments) -> str:
    if name == "null" or any(
        (folder / "experiment" / f"{name}.yaml").is_file() for folder in typed.config_dirs()
    ):
        return name
    known = group_options()["experiment"]
    if name not in known and "." not in name:
        raise InputError(f"experiment: there is no '{name}'. {suggest(name, known)}")
    file = EXPERIMENTS / f"{name}.yaml" if name in known else existing_file(name, "experiment")
    option = re.sub(r"[^A-Za-z0-9_]+", "_", file.stem)
    # An experiment may name a built-in one in its defaults, and hold only its differences.
    for own, source in (
        {each: EXPERIMENTS / f"{each}.yaml" for each in known} | {option: file}
    ).items():
        ConfigStore.instance().store(own, _chosen(source), group="experiment", package="_global_")
    return option


def _chosen(experiment: Path) -> Any:
    """The file's content, if it leaves a choice in each group that a run needs."""
    content = read_yaml(experiment)
    defaults = content.get("defaults") if isinstance(content, dict) else None
    for group in _NEEDED:
        if isinstance(defaults, list) and {f"override /{group}": None} in defaults:
            raise _needed(group)
    return content
