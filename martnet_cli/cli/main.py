"""The `martnet` command: choose a subcommand, and turn failures into messages and exit statuses."""

import io
import os
import shlex
import sys
import time
from importlib import import_module

from martnet_cli import __version__
from martnet_cli.base import signals
from martnet_cli.base.errors import InputError, Interrupted, RunError, suggest, within_depth
from martnet_cli.base.memory import keep_freed_memory, lasting_objects
from martnet_cli.cli.console import show_logs
from martnet_cli.cli.usage import COMMANDS, command_help, main_help

BEGAN = time.monotonic()


def main(arguments: list[str] | None = None) -> int:
    words = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with signals.raising(), within_depth():
            status = _dispatch(list(words))
            sys.stdout.flush()
            return status
    except InputError as error:
        return _fail(f"error: {error}", 2)
    except RunError as error:
        return _fail(f"the run failed. {error}", 1)
    except Interrupted as stop:
        notes = getattr(stop, "__notes__", [])
        return _fail(" ".join(["interrupted.", *notes]), 128 + stop.signal_number)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except MemoryError:
        return _fail("out of memory. Lower sampler.memory_mb or the batch sizes.", 1)
    except RuntimeError as error:
        if type(error).__name__ != "OutOfMemoryError":  # torch's, which is imported late
            raise
        return _fail("the GPU is out of memory. Use the CPU, or lower the batch sizes.", 1)
    except OSError as error:
        return _fail(" ".join([f"{error}.", *getattr(error, "__notes__", [])]), 1)


def _fail(message: str, status: int) -> int:
    print(f"martnet: {message}", file=sys.stderr)
    return status


def _dispatch(words: list[str]) -> int:
    if "_ARGCOMPLETE" in os.environ:
        from martnet_cli.cli.completion import answer_shell  # no other command needs to import it

        answer_shell()
    if "--version" in words:
        print(f"martnet {__version__}")
        return 0
    for flag in {"-sc", "--shell-completion"}.intersection(words):
        words = ["completion", *words[words.index(flag) + 1 :]]
    if words[:1] == ["help"]:
        words = [*words[1:], "--help"]
    if not words or words[0] in ("-h", "--help"):
        print(main_help(), file=sys.stdout if words else sys.stderr)
        return 0 if words else 2
    if words[0] in ("-m", "--multirun") and len(words) > 1:
        words[:2] = words[1], words[0]
    command, *rest = words
    if command not in COMMANDS:
        hint = (
            f"Try: martnet train {shlex.join(words)}"
            if "=" in command
            else suggest(command, COMMANDS)
        )
        raise InputError(f"there is no command '{command}'. {hint}")
    if "-h" in rest or "--help" in rest:
        print(command_help(command))
        return 0
    show_logs()
    keep_freed_memory()
    with lasting_objects():
        module = import_module(f"martnet_cli.cli.{command}")
    return int(module.run(rest))
