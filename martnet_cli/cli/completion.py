"""`martnet completion`: tab completion, through argcomplete."""

import argparse
import re
from typing import Any

import argcomplete

from martnet_cli.base.errors import InputError
from martnet_cli.cli.choices import group_options, setting_keys
from martnet_cli.cli.usage import COMMANDS, parser

SHELLS = ("bash", "zsh", "fish")
_VALUES = {"sampler.mode": ["store", "stream"], "device": ["auto", "cpu", "cuda"]}


def run(arguments: list[str]) -> int:
    """Print the script that a shell evaluates. Hydra's spelling, install=bash, means the same."""
    shell = parser("completion").parse_args(arguments).shell.removeprefix("install=")
    if shell not in SHELLS:
        raise InputError(f"completion: '{shell}' is not supported. Use {', '.join(SHELLS)}.")
    print(argcomplete.shellcode(["martnet"], shell=shell))
    return 0


def answer_shell() -> None:
    """Hand the candidates to that script, which has started this process, and exit."""

    def completer(prefix: str, parsed_args: argparse.Namespace, **_: Any) -> list[str]:
        return candidates(parsed_args.before or [], prefix)

    # No word begins with a space, so none is taken for an option.
    words = argparse.ArgumentParser(add_help=False, prefix_chars=" ")
    words.add_argument("before", nargs="*").completer = completer  # type: ignore[attr-defined]
    argcomplete.autocomplete(words)


def candidates(before: list[str], word: str) -> list[str]:
    """What may replace a word that follows those `before`. Without any, the shell lists files."""
    if not before:
        options = [*COMMANDS, "--help", "--version"]
    elif before[0] not in ("train", "check", "paths"):
        known = before[0] in COMMANDS and word.startswith("-")
        options = re.findall(r"--[a-z-]*\w", parser(before[0]).format_help()) if known else []
    elif "=" in word:
        key = word.partition("=")[0]
        options = [f"{key}={value}" for value in (group_options() | _VALUES).get(key, [])]
    else:
        options = [f"{key}=" for key in (*group_options(), *setting_keys())]
    return sorted({option for option in options if option.startswith(word)})
