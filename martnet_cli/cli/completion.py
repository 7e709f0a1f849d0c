"""`martnet completion`: tab completion for bash and zsh."""

import os
import re

from martnet_cli.base.errors import InputError
from martnet_cli.cli.choices import group_options, setting_keys
from martnet_cli.cli.usage import COMMANDS, parser

_BASH = """_martnet() {
    mapfile -t COMPREPLY < <(COMP_LINE="${COMP_LINE:0:COMP_POINT}" "$1" completion query)
    [[ ${COMPREPLY[0]} == *= ]] && compopt -o nospace
    return 0
}
complete -o default -F _martnet martnet"""
_ZSH = """autoload -U +X bashcompinit && bashcompinit
complete -o default -o nospace -C 'martnet completion query' martnet"""
_VALUES = {"sampler.mode": ["store", "stream"], "device": ["auto", "cpu", "cuda"]}


def run(arguments: list[str]) -> int:
    # Hydra's spellings, install=bash and query=bash, mean the same.
    shell = parser("completion").parse_args(arguments[:1]).shell.removeprefix("install=")
    if shell.startswith("query"):
        print("\n".join(candidates(os.environ.get("COMP_LINE", ""))), end="")
    elif shell in ("bash", "zsh"):
        print(_BASH if shell == "bash" else _ZSH)
    else:
        raise InputError(f"completion: '{shell}' is not supported. Use bash or zsh.")
    return 0


def candidates(line: str) -> list[str]:
    """What may replace the last word, or its part after '='. Without any, the shell lists files."""
    *before, word = re.split(r"\s+", line.lstrip())[1:] or [""]
    if not before:
        options = [*COMMANDS, "--help", "--version"]
    elif before[0] not in ("train", "check", "paths"):
        known = before[0] in COMMANDS and word.startswith("-")
        options = re.findall(r"--[a-z-]*\w", parser(before[0]).format_help()) if known else []
    elif "=" in word:
        key, word = word.split("=", 1)
        options = (group_options() | _VALUES).get(key, [])
    else:
        options = [f"{key}=" for key in (*group_options(), *setting_keys())]
    return sorted({option for option in options if option.startswith(word)})
