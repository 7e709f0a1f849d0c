"""What the names in a table's header say about its columns."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from martnet_cli.base.coordinates import CoordinateNames
from martnet_cli.base.errors import InputError, suggest

INDEX_NAMES = ("", "index", "unnamed:0", "id")
_TIME_WORDS = r"time|zeit|temps|tiempo|tempo|tijd|tid|czas"
_TIME_UNITS = r"[mnμµu]?s|secs?|seconds?|min|minutes?|h|hrs?|hours?|d|days?|a|y|yrs?|years?"
_TIME = re.compile(rf"(t|{_TIME_WORDS})(_?(in_)?({_TIME_UNITS}))?")
_LIKE_TIME = re.compile(rf"tau|τ|ttm|maturity|expiry|age|date|t[_\d]\w*|\w*({_TIME_WORDS})\w*")
"""These may be the time, or the time that is left, and a guess could be wrong."""
_LENGTH_UNIT = re.compile(r"[kcmμunp]?m|å|angstroms?|microns?|in|inch(es)?|ft|feet")
_UNIT = re.compile(r"\s*(?:\((.*)\)|\[(.*[^\d\s].*)\]|/\s*(\S.*))\s*$")


@dataclass(frozen=True)
class Heading:
    """`X[0] (m)` has the `name` x0, which is `spelled` X0, and the `unit` m."""

    text: str
    name: str
    spelled: str
    unit: str

    @staticmethod
    def of(text: str) -> "Heading":
        plain = unicodedata.normalize("NFKC", text)  # as names in formulas are: µ has two forms
        found = _UNIT.search(re.sub(r"\[\s*(\d+)\s*\]", r"\1", plain))
        bare = found.string[: found.start()] if found else plain
        unit = next(filter(None, found.groups()), "") if found else ""
        name = re.sub(r"[\s\[\]]", "", re.sub(r"(?<=\w)\s+(?=[a-z])", "_", bare.strip()))
        return Heading(text, re.sub(r"^x_(?=\d)", "x", name.lower()), name, unit.strip().lower())

    def with_unit(self, unit: str) -> "Heading":
        return replace(self, unit=self.unit or Heading.of(f"[{unit.strip('[]() ')}]").unit)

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
    """Points with these coordinates. Then a time, if they are `timed` and have one. Then u, if they
    are `valued`. The last of the coordinates' names, its ranges, are those of further columns.

    Where those are `optional`, a heading in another case may be another quantity, and is refused.
    The coordinates and the further `lengths` have to be in one unit.
    """

    coordinates: CoordinateNames
    valued: bool = False
    timed: bool = False
    optional: tuple[str, ...] = ()
    lengths: tuple[str, ...] = ()

    @property
    def dim(self) -> int:
        return self.coordinates.dim

    def _own_names(self, headings: list[Heading], first: int) -> list[list[int]]:
        """The columns that each of the problem's own names fits. Its case decides between them."""
        exact, loose = defaultdict(list), defaultdict(list)
        columns = [_without_gap(own) for own in self.coordinates.columns(first)]
        for index, own in enumerate(headings):
            exact[_without_gap(own.spelled)].append(index)
            if _without_gap(own.spelled) not in columns and own.spelled not in ("t", "u"):
                loose[_without_gap(own.spelled).lower()].append(index)
        cases = Counter(own.lower() for own in columns)
        return [exact[own] or loose[own.lower()] * (cases[own.lower()] == 1) for own in columns]

    def _check_order(self, headings: list[Heading], chosen: list[int], place: str) -> None:
        """A column with one of the problem's own names is never taken for another coordinate."""
        columns, fits = self.coordinates.columns(), self._own_names(headings, 0)
        if any(own and column not in own for own, column in zip(fits, chosen, strict=True)):
            missing = [name for name, own in zip(columns, fits, strict=True) if not own]
            raise InputError(f"{place}: no column is named {', '.join(missing[:6])}. Name each.")

    def named(self, headings: list[Heading], place: str) -> list[int] | None:
        """The coordinates' columns, if all have their names."""
        if self.coordinates.ranges:
            own = Wanted(self.coordinates.own).named(headings, place)
            further = self.further(headings, place)
            is_whole = len(further) == len(self.coordinates.ranged)
            return [*own, *further.values()] if own and is_whole else None
        for first in (0, 1) if self.coordinates.sizes else ():
            if all(fits := self._own_names(headings, first)):
                for twice in (own for own in fits if len(own) > 1):
                    text = headings[twice[0]].text
                    raise InputError(f"{place}: two columns are named {text}. Rename one.")
                return [own[0] for own in fits]
        return self._numbered(headings, place)

    def further(self, headings: list[Heading], place: str) -> dict[str, int]:
        """The places of those of the parameters' columns that are there."""
        fits = self._own_names(headings, 0)[self.coordinates.moving :]
        for twice in (own for own in fits if len(own) > 1):
            text = headings[twice[0]].text
            raise InputError(f"{place}: two columns are named {text}. Rename one.")
        found = {key: own[0] for key, own in zip(self.coordinates.ranged, fits, strict=True) if own}
        for key, column in found.items():
            if key in self.optional and _differs_in_case(headings[column], key):
                raise InputError(
                    f"{place}: the column '{headings[column].text}' may or may not be the "
                    f"parameter {key}. Name it {key} to fix that parameter, or rename it."
                )
        return found

    def _unit_notes(self, headings: list[Heading], columns: list[int], place: str) -> list[str]:
        """`columns` are those of the coordinates, and then the further ones."""
        own = self.coordinates.moving
        further = dict(zip(self.coordinates.ranged, columns[own:], strict=True))
        alike = columns[:own] + [further[key] for key in self.lengths if key in further]
        lengths = [i for i in alike if _LENGTH_UNIT.fullmatch(headings[i].unit)]
        if len({headings[i].unit.replace("μ", "u") for i in lengths}) < 2:
            return []
        fault = f"{_listed(headings, lengths)} differ in their units, which are not converted"
        if self.lengths:
            raise InputError(f"{place}: {fault}. Give them all in one unit.")
        return [fault]

    def _numbered(self, headings: list[Heading], place: str) -> list[int] | None:
        names, dim = [own.name for own in headings], self.dim
        spellings = [[f"x{i + base}" for i in range(dim + 1)] for base in (0, 1)]
        for *own, beyond in [*spellings, *[list("xyz ")[: dim + 1]] * (dim <= 3)]:
            if set(own) <= set(names):
                if any(name in names for name in (beyond, *"xyz"[dim:])):
                    raise InputError(f"{place} names more coordinates than the problem's {dim}.")
                for twice in (name for name in [*own, "u"] if names.count(name) > 1):
                    raise InputError(f"{place}: two columns are named {twice}. Rename one.")
                chosen = [names.index(name) for name in own]
                if self.coordinates.sizes:
                    self._check_order(headings, chosen, place)
                return chosen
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
                    f"coordinates {self._spelled()}{', and the values u' * self.valued}."
                )
            coordinates, free = free[: self.dim], free[self.dim :]
            taken = "x"
            if self.coordinates.named:
                self._check_order(headings, coordinates, place)
                taken = self._spelled()
            notes.append(f"took {_listed(headings, coordinates)} as {taken}, in that order")
        ranged = zip(self.coordinates.ranged, coordinates[self.coordinates.moving :], strict=True)
        for key, column in ranged:
            if _differs_in_case(headings[column], key) and key not in self.lengths:
                notes.append(f"took {_listed(headings, [column])} as {key}")
        notes += self._unit_notes(headings, coordinates, place)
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

    def _spelled(self) -> str:
        if not self.coordinates.named:
            return "x0, x1, ..."
        return ", ".join(self.coordinates.columns()[:6] + ["..."] * (self.dim > 6))


class OneColumn(Wanted):
    """The column of its one name, with or without its unit, and no word of the others."""

    def named(self, headings: list[Heading], place: str) -> list[int] | None:
        (name,) = self.coordinates.sizes
        found = [index for index, own in enumerate(headings) if own.text == name]
        bare = Wanted(CoordinateNames(1, {Heading.of(name).spelled: 1}))
        if name == "t":  # and never a T that may be a temperature
            found = found or [i for i, own in enumerate(headings) if own.spelled == "t"]
            found = found or [i for i, own in enumerate(headings) if own.time_rank == 2]
        else:
            found = found or bare._own_names(headings, 0)[0]
        if len(found) > 1:
            raise InputError(f"{place}: {_listed(headings, found)} both fit '{name}'. Rename one.")
        return found or None

    def choose(self, headings: list[Heading], place: str) -> tuple[list[int], list[str]]:
        (name,) = self.coordinates.sizes
        if found := self.named(headings, place):
            is_other = _differs_in_case(headings[found[0]], Heading.of(name).spelled)
            return found, [f"took {_listed(headings, found)} as '{name}'"] * is_other
        texts = [own.text for own in headings]
        raise InputError(f"{place}: no column is named '{name}'. {suggest(name, texts)}")


def _without_gap(name: str) -> str:
    return re.sub(r"_(?=\d+$)", "", name)


def _differs_in_case(heading: Heading, name: str) -> bool:
    return _without_gap(heading.spelled) != _without_gap(name)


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
