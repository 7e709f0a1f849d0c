"""Help texts and argument parsers. Nothing here imports torch or Hydra."""

import argparse
import re
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from martnet_cli.base.errors import InputError
from martnet_cli.cli.choices import group_options

COMMANDS = {
    "train": "Solve a problem. With -m, run a sweep.",
    "check": "Say how a problem was understood, draw it in 2-d, and test its exact solution.",
    "paths": "Only generate paths, for `train` to reuse through sampler.file.",
    "resume": "Continue a stopped run, or extend a finished one.",
    "predict": "Print the solution at points as CSV, or write a grid for ParaView.",
    "integrate": "Integrate a formula in u over the domain or a part of its boundary.",
    "fit": "Find the parameters of a family that best match a table of measurements.",
    "verify": "Estimate a run's error without an exact solution, or measure it against a table.",
    "simulate": "Run the control or the stopping rule that a solution implies, and print its cost.",
    "report": "Redraw a run's figures, or tabulate and compare a sweep's runs.",
    "export": "Write a model that runs without this package.",
    "completion": 'Set up tab completion: eval "$(martnet completion bash)"',
}
DEFAULT_REFINEMENT = 1e-5
_EXAMPLES = {
    "train": [
        "problem=pbe20d",
        "problem=mine.yaml trainer.max_seconds=60",
        "problem=pbe20d problem.dim=50 problem.parameters.omega=3",
        "problem=pbe20d method=paper",
        "-m problem=rotated20d seed=0,1,2 optimizer.lr=3e-3,1e-2",
        "problem=pbe20d --cfg job       # print every setting",
    ],
    "check": ["problem=mine.yaml"],
    "paths": ["problem=pbe20d sampler.file=paths.h5"],
}
_KEYS = """common keys:
  seed, device (auto, cpu, cuda, cuda:N), hydra.run.dir, sampler.mode (store, stream),
  sampler.file, trainer.steps, trainer.max_seconds, trainer.tolerance, trainer.checkpoint_every"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _list_of(kind: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    def numbers(text: str) -> list[Any]:  # argparse names it when a word is no number
        return [kind(word) for word in re.split(r"[,\s]+", text.strip("[]() "))]

    return numbers


def parser(command: str) -> argparse.ArgumentParser:
    """For the commands that do not take Hydra's overrides."""
    made = _Parser(prog=f"martnet {command}", description=COMMANDS[command], allow_abbrev=False)
    add = made.add_argument
    if command == "completion":
        add("shell", help="bash, zsh or fish")
        return made
    add(
        "run",
        metavar="RUN_OR_SWEEP" if command == "report" else "RUN",
        type=_path,
        help="its folder",
    )
    if command == "resume":
        add(
            "overrides",
            nargs="*",
            metavar="KEY=VALUE",
            help="trainer.steps, other trainer keys, device or threads",
        )
    if command == "predict":
        add(
            "points",
            metavar="POINTS",
            nargs="?",
            help="one row a point, in a text, .npy or .h5 file",
        )
        add(
            "--grid", type=int, metavar="N", help="use N points along each axis, in place of POINTS"
        )
        add(
            "--axes",
            type=_list_of(str),
            metavar="I,J,K",
            help="of the grid, by number or name (default: the first three)",
        )
        add(
            "--at",
            type=_list_of(float),
            metavar="X0,X1,...",
            help="a point of the grid's slice (default: the middle)",
        )
        add(
            "--time",
            type=float,
            metavar="T",
            help="for points without a column t (default: the far end)",
        )
        add("--gradient", action="store_true", help="add the gradient")
        add("--control", action="store_true", help="add the best controls")
        add("--log", action="store_true", help="give log|u|, which does not underflow")
    if command == "integrate":
        add("formula", metavar="FORMULA", help="in x, u and grad(u), and with --on in dn(u) and n")
        add("--on", metavar="PART", help="a part's name, or `boundary` (default: the domain)")
        add("--time", type=float, metavar="T", help="default: the far end")
        add("-o", "--output", type=_path, metavar="FILE", help="write the result to a .json file")
    if command in ("predict", "integrate"):
        add(
            "--refine",
            type=float,
            nargs="?",
            const=DEFAULT_REFINEMENT,
            metavar="TOLERANCE",
            help="correct along paths, until the uncertainty is this share of the answer's size "
            f"(default {DEFAULT_REFINEMENT:g})",
        )
        add("--max-seconds", type=float, metavar="S", help="then give what has been reached")
    if command == "verify":
        add("--against", metavar="TABLE", help="compare with a table of coordinates and a column u")
        add("--points", metavar="FILE", help="give Feynman-Kac values with standard errors there")
        add(
            "--paths",
            type=int,
            metavar="N",
            help="paths from each point (default 128, or 2048 with --points)",
        )
    if command == "simulate":
        add("--points", metavar="FILE", help="where paths start (default: the region's middle)")
        add("--paths", type=int, default=4096, metavar="N", help="from each point (default 4096)")
        add("--steps", type=int, default=128, metavar="N", help="of each path (default 128)")
    if command == "fit":
        add("data", metavar="DATA", help="a table of the coordinates, u, and any t and sigma")
        add("--time", type=float, metavar="T", help="for rows without a column t")
        add(
            "--sigma",
            choices=["noise", "parameter"],
            help="what the column sigma is, if the problem has a range of that name",
        )
        add("-o", "--output", type=_path, metavar="FILE", help="a .json file, and a .png beside it")
    if command in ("predict", "integrate", "fit", "verify", "simulate"):
        add(
            "--set",
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="a value of a parameter that has a range, for all rows",
        )
        add("--seed", type=int, default=0, help="of the paths")
        add("--device", default="auto", help="cuda or cuda:N for a GPU; auto is the CPU")
    if command in ("predict", "verify"):
        add(
            "-o",
            "--output",
            type=_path,
            metavar="FILE",
            help="write the table to a .csv, .npy or .h5 file"
            + ", or a grid to .vtu" * (command == "predict"),
        )
    if command == "export":
        add(
            "-o",
            "--output",
            type=_path,
            metavar="FILE",
            help="a .pt2 or .onnx file (default: model.pt2 in RUN)",
        )
        add(
            "--format",
            choices=["pt2", "onnx"],
            help="pt2 is torch.export's; the default follows -o",
        )
    return made


def _listed(title: str, names: list[str]) -> str:
    return f"{title}:\n" + textwrap.fill(
        ", ".join(names), 98, initial_indent="  ", subsequent_indent="  "
    )


def main_help() -> str:
    commands = "\n".join(f"  {name:<12}{text}" for name, text in COMMANDS.items())
    return (
        "usage: martnet COMMAND ...\n\n"
        "Solve elliptic and parabolic PDEs and eigenproblems in high dimension.\n"
        "Try: martnet train problem=pbe20d\n\n"
        f"commands:\n{commands}\n\n{_listed('built-in problems', group_options()['problem'])}\n\n"
        "`martnet COMMAND --help` says more, and `martnet --version` gives the version."
    )


def command_help(command: str) -> str:
    if command not in _EXAMPLES:
        return parser(command).format_help().rstrip()
    groups = group_options()
    parts = [
        f"usage: martnet {command} problem=NAME_OR_FILE [KEY=VALUE ...]",
        COMMANDS[command],
        "examples:\n" + "\n".join(f"  martnet {command} {words}" for words in _EXAMPLES[command]),
        _listed("built-in problems", groups.pop("problem")),
    ]
    if command == "train":
        experiments = _listed("experiments", groups.pop("experiment"))
        rows = "\n".join(
            f"  {group + '=':<12}{', '.join(names)}" for group, names in groups.items()
        )
        parts += [f"groups:\n{rows}", experiments, _KEYS]
    return "\n\n".join(parts)
