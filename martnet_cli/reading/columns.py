"""What the names in a table's header say about its columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from martnet_cli.base.errors import InputError

INDEX_NAMES = ("", "index", "unnamed:0", "id")
_TIME_WORDS = r"time|zeit|temps|tiempo|tempo|tijd|tid|czas"
_TIME_UNITS = r"[mnµu]?s|secs?|seconds?|min|minutes?|h|hrs?|hours?|d|days?|a|y|yrs?|years?"
_TIME = re.compile(rf"(t|{_TIME_WORDS})(_?(in_)?({_TIME_UNITS}))?")
_LIKE_TIME = re.compile(rf"tau|τ|ttm|maturity|expiry|age|date|t[_\d]\w*|\w*({_TIME_WORDS})\w*")
"""These may be the time, or the time that is left, and a guess could be wrong."""
_UNIT = re.compile(r"\s*(?:\((.*)\)|\[(.*[^\d\s].*)\]|/\s*(\S.*))\s*$")


@dataclass(frozen=True)
class Heading:
    """`X[0] (m)` has the `name` x0 and the `unit` m."""

    text: str
    name: str
    unit: str

    @staticmethod
    def of(text: str) -> "Heading":
        found = _UNIT.search(re.sub(r"\[\s*(\d+)\s*\]", r"\1", text))
        bare = found.string[: found.start()] if found else text
        unit = next(filter(None, found.groups()), "") if found else ""
        name = re.sub(r"[\s\[\]]", "", re.sub(r"(?<=\w)\s+(?=[a-z])", "_", bare.strip()))
        return Heading(text, re.sub(r"^x_(?=\d)", "x", name.lower()), unit.strip().lower())

    def with_unit(self, unit: str) -> "Heading":
        return replace(self, unit=self.unit or unit.strip("[]() ").lower())

    @property
    def time_rank(self) -> int:
        """2 if it is the time, and 1 for a bare `T`, which is as often a temperature."""
        has_time_unit = re.fullmatch(_TIME_UNITS, self.unit)
        if self.name == "t" and self.text.strip().startswith("T"):
            return 2 if has_time_unit else int(not self.unit)
        return 2 * bool(_TIME.fullmatch(self.name))

    @property
    def may_be_time(self) -> bool:
        has_unit = re.fullmatch(_TIME_UNITS, self.unit) and self.name != "u"
        return bool(_LIKE_TIME.fullmatch(self.name) or has_unit)


@dataclass(frozen=True)
class Wanted:
    """Points of `dim` coordinates. Then a time, if they are `timed` and have one. Then u, if they
    are `valued`."""

    dim: int
    valued: bool = False
    timed: bool = False

    def named(self, headings: list[Heading], place: str) -> list[int] | None:
        """The coordinates' columns, if all have their names."""
        names, dim = [own.name for own in headings], self.dim
        spellings = [[f"x{i + base}" for i in range(dim + 1)] for base in (0, 1)]
        for *own, beyond in [*spellings, *[list("xyz ")[: dim + 1]] * (dim <= 3)]:
            if set(own) <= set(names):
                if any(name in names for name in (beyond, *"xyz"[dim:])):
                    raise InputError(f"{place} names more coordinates than the problem's {dim}.")
                for twice in (name for name in [*own, "u"] if names.count(name) > 1):
                    raise InputError(f"{place}: two columns are named {twice}. Rename one.")
                return [names.index(name) for name in own]
        return None

    def choose(self, headings: list[Heading], place: str) -> tuple[list[int], list[str]]:
        """The columns to read, and what the user should know about those that no name settled."""
        names, notes = [own.name for own in headings], []
        coordinates = self.named(headings, place)
        free = [i for i, name in enumerate(names) if i or name not in INDEX_NAMES]
        free = [i for i in free if i not in (coordinates or [])]
        value = [i for i in free if names[i] == "u"][:1] if self.valued or coordinates else []
        free = [i for i in free if i not in value]
        lacks_value = self.valued and not value
        spare = len(free) - lacks_value - (0 if coordinates else self.dim)
        time = time_column(headings, free, spare > 0, place) if self.timed else []
        free = [i for i in free if i not in time]
        if coordinates is None:
            if len(free) != (needed := self.dim + lacks_value):
                raise InputError(
                    f"{place} has {len(free)} columns where {needed} are expected. Name the "
                    f"coordinates x0, x1, ...{', and the values u' * self.valued}."
                )
            coordinates, free = free[: self.dim], free[self.dim :]
            notes.append(f"took {_listed(headings, coordinates)} as x, in that order")
        if lacks_value:
            value, free = [i for i in free if names[i] not in INDEX_NAMES], []
            if len(value) != 1:
                raise InputError(
                    f"{place}: the header names no column u. Give the values that name."
                )
            notes.append(f"took {_listed(headings, value)} as u")
        if time and (names[time[0]] not in ("t", "time") or headings[time[0]].time_rank < 2):
            notes.append(f"took {_listed(headings, time)} as t")
        if free := [i for i in free if names[i]]:
            notes.append(left_out([headings[i] for i in free], self.timed and not time))
        return coordinates + time + value * self.valued, notes


def time_column(headings: list[Heading], free: list[int], has_spare: bool, place: str) -> list[int]:
    """One of the `free` columns, or none. A bare T is the time only if nothing else needs it."""
    for rank in (2, 1) if has_spare else (2,):
        if found := [i for i in free if headings[i].time_rank == rank]:
            if len(found) > 1:
                raise InputError(f"{place}: {_listed(headings, found)} both name a time. Keep one.")
            return found
    return []


def left_out(headings: list[Heading], lacks_time: bool) -> str:
    text = f"left out {_listed(headings, range(len(headings)))}"
    for own in (own for own in headings if lacks_time and own.may_be_time):
        return f"{text}. If '{own.text}' is the time, and not the time that is left, name it t"
    return text


def _listed(headings: list[Heading], columns: Sequence[int]) -> str:
    shown = [f"'{headings[i].text}'" for i in columns[:6]]
    return ", ".join(shown + ["..."] * (len(columns) > len(shown)))
