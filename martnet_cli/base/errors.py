"""The failures that users see, and help with wording them."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """The problem, a setting or a file is wrong. The message names the cause and the remedy."""


class RunError(RuntimeError):
    """A run could not go on, although its input was accepted."""


class Interrupted(BaseException):
    """A signal stopped the work."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number


@contextmanager
def within_depth() -> Iterator[None]:
    """Formulas, shapes and configs are all read by recursion, some of it within libraries."""
    try:
        yield
    except RecursionError:
        raise InputError(
            "the problem is nested too deeply. Shorten any long chain of parameters that use one "
            "another, and list the shapes of a union or an intersection side by side in one `of`."
        ) from None


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence with the choice nearest to `word`, or all of them if none is near."""
    known = list(choices)
    swapped = [choice for choice in known if sorted(choice) == sorted(str(word))]
    if nearest := swapped or difflib.get_close_matches(str(word), known, n=1):
        return f"Did you mean '{nearest[0]}'?"
    shown = ", ".join(known[:40]) + (", ..." if len(known) > 40 else "")
    return f"Choose from: {shown}." if known else "There is none to choose from."


def check_keys(mapping: object, allowed: Iterable[str], key: str) -> Mapping[str, Any]:
    """Return `mapping` if it is one and has no key outside `allowed`."""
    known = list(allowed)
    if not isinstance(mapping, Mapping):
        raise InputError(f"{key}: expected keys such as {', '.join(known)}, not {mapping!r:.60}.")
    for name in mapping:
        if name not in known:
            raise InputError(f"{key}: unknown key '{name}'. {suggest(name, known)}")
    return mapping


def check_version(found: object, newest: int, what: object) -> None:
    """Refuse a stored format that this release does not know."""
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{what} has no valid format version: martnet did not write it.")
    if found > newest:
        raise NewerFormatError(
            f"{what} has format version {found}, and this martnet reads up to {newest}. "
            "Upgrade martnet to open it."
        )


class NewerFormatError(InputError):
    """A later release wrote this file."""


def show_point(point: Iterable[float]) -> str:
    numbers = [f"{float(value):.6g}" for value in point]
    return "[" + ", ".join(numbers if len(numbers) <= 20 else [*numbers[:20], "..."]) + "]"
