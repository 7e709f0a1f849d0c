"""The keys of a problem with time: its interval, its given end, an obstacle, and the region."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError, check_keys
from martnet_cli.base.limits import check_limit
from martnet_cli.base.random import Random
from martnet_cli.formulas.formula import Formula, Scope
from martnet_cli.formulas.syntax import EQUALS, parse_equality
from martnet_cli.geometry.domain import Domain
from martnet_cli.geometry.region import Region
from martnet_cli.geometry.space_time import SpaceTime, with_time
from martnet_cli.problem.domain_spec import build_domain

TIME_KEYS = ("initial", "terminal", "obstacle", "region")
SOME_TIME = 0.37
"""Formulas that are given no time take this share of the interval, where nothing is special."""
TAILS, CANDIDATES, MAX_NUMBERS = 0.4, 8192, 500_000
"""This share of the points that `with_tails` picks from so many goes to the data's rare values."""


SAME_DATE = 12
"""Dates that agree to so many digits of the time's length are one."""


def read_interval(given: Any, scope: Scope) -> tuple[float, float]:
    if "end" not in check_keys(given, ["start", "end"], "time"):
        raise InputError("time: give its `end`, as in {end: 1}.")
    start, end = (scope.constant(given.get(key, 0), f"time.{key}") for key in ("start", "end"))
    if start.ndim or end.ndim or end <= start:
        raise InputError("time: `end` must be a number that is later than `start`.")
    return float(start), float(end)


@dataclass(frozen=True)
class Exercise:
    """`lefts` are the times that are left at its dates, in rising order."""

    payoff: Formula
    lefts: list[float]


class Horizon:
    """Paths run from the `far` end of time to the one at which u is `given` by `data`.

    An obstacle keeps `side` * (u - `obstacle`) from being negative. One that holds at some dates
    only is an `exercise` instead.
    """

    def __init__(self, spec: Mapping[str, Any], scope: Scope, domain: Domain) -> None:
        self.start, self.end = read_interval(spec["time"], scope.of_shapes)
        scope.time = self.start + SOME_TIME * (self.end - self.start)
        if ("initial" in spec) == ("terminal" in spec):
            raise InputError("time: give u at one end of it, by either `initial` or `terminal`.")
        self.key = "initial" if "initial" in spec else "terminal"
        self.given, self.far = (self.start, self.end)[:: 1 if self.key == "initial" else -1]
        self.length, self.direction = self.end - self.start, 1 if self.key == "terminal" else -1
        self.data = _solved_for_u(spec[self.key], self.key, scope)
        self.obstacle: Formula | None = None
        self.exercise: Exercise | None = None
        self.side = 0
        if "obstacle" in spec:
            self._read_obstacle(spec["obstacle"], scope)
        self.space, self.domain = domain, SpaceTime(domain, self.given, self.far)
        self.point: Tensor | None = None
        self.is_narrow = False
        """Whether the region is one point. In a family that is many, and there is no `point`."""
        self.region = self._region(spec.get("region"), scope)

    def _read_obstacle(self, given: Any, scope: Scope) -> None:
        given = given if isinstance(given, dict) else {"condition": given}
        check_keys(given, ["condition", "at"], "obstacle")
        payoff, self.side = _obstacle(given.get("condition"), scope)
        if given.get("at") is None:
            self.obstacle = payoff
            return
        if given["at"] == []:
            raise InputError("obstacle.at: give at least one time, or remove the obstacle.")
        dates = scope.constant(given["at"], "obstacle.at").flatten()
        shares = ((self.given - dates) / (self.given - self.far)).round(decimals=SAME_DATE)
        for date in dates[(shares < 0) | (shares > 1)][:1].tolist():
            raise InputError(
                f"obstacle.at: {date:.10g} is outside the time, {self.start:g} to {self.end:g}."
            )
        check_limit("DATES", len(shares), "obstacle.at: the number of dates")
        self.exercise = Exercise(payoff, (self.length * shares.unique().abs()).tolist())

    def _region(self, given: Any, scope: Scope) -> Region:
        if given is None and self.space.kind == "space" and not self.space.near:
            raise InputError(
                "region: in `space`, or with an infinite side, say where the answer is wanted, as "
                "in {point: 1} or {shape: box, low: 0.5, high: 2}."
            )
        if given is None:
            return Region(self.space)
        if isinstance(given, dict) and "point" in given:
            given = self._around(check_keys(given, ["point"], "region")["point"], scope.of_shapes)
        region = Region(build_domain(given, scope, "region"))
        if (
            self.space.inside(region.uniform(4096 // scope.dim + 64, Random(scope.device)))
            .double()
            .mean()
            < 0.05
        ):
            raise InputError("region: little or none of it lies inside the domain. Move it there.")
        return region

    def _around(self, given: Any, scope: Scope) -> dict[str, Any]:
        """A tiny shape that stands for a point."""
        point, self.is_narrow = scope.constant(given, "region.point"), True
        if point.shape not in ((), (scope.dim,)):
            raise InputError(f"region.point: give one number, or {scope.dim} numbers.")
        point = point.expand(scope.dim).clone()
        radius = 1e-9 * (1 + float(point.norm()))
        if not self.space.inside(torch.cat([point, self.space.center[scope.dim :]])[None]):
            raise InputError(
                f"region.point: {scope.coordinates.show(point)} is not inside the domain."
            )
        if self.space.coordinates.ranges:
            low, high = (point - radius).tolist(), (point + radius).tolist()
            return {"shape": "box", "low": low, "high": high}
        self.point = point
        return {"shape": "ball", "center": point.tolist(), "radius": radius}

    def draw(self, count: int, random: Random, how: str = "uniform") -> Tensor:
        """Points of the region that are in the domain, by one of a `Region`'s ways."""
        if self.point is not None:
            return self.point.repeat(count, 1)
        found = self.space.center[None][:0]
        while len(found) < count:
            x = self.space.wrap(getattr(self.region, how)(count, random))
            found = torch.cat([found, x[self.space.inside(x)]])
        return found[:count]

    def with_tails(
        self, count: int, random: Random, candidates: int = CANDIDATES
    ) -> tuple[Tensor, Tensor]:
        """Points of the region, and the weights that make them uniform.

        The error may gather where the data are rarest, as at a front that has nearly left the
        region. So the k-th highest and lowest data get a chance in proportion to 1/k.
        """
        if self.point is not None:
            return (x := self.draw(count, random)), x.new_ones(count)
        x = self.draw(max(count, min(candidates, MAX_NUMBERS // self.space.dim)), random)
        x = x[self.data.scalar(self.at(x, 0.0)).argsort()]
        rarity = 1 / x.new_ones(len(x)).cumsum(0)
        chance = 1 - TAILS + TAILS * (rarity + rarity.flip(0)) / (2 * rarity.mean())
        rows = random.choice(chance / len(x), count)
        return x[rows], 1 / chance[rows]

    def starts(self, count: int, random: Random, how: str = "mixture") -> Tensor:
        """Of the paths for training. Every other one of the mixture is drawn `with_tails`."""
        x = self.draw(count, random, how)
        if how == "mixture" and count > 1:
            x[1::2] = self.with_tails(count // 2, random)[0]
        return x

    def at(self, x: Tensor, left: Tensor | float) -> Tensor:
        """The points of space and time from which paths have this long to go."""
        return with_time(x, self.given - self.direction * left)

    @contextmanager
    def frozen(self, left: float) -> Iterator[None]:
        """Within it, points without a time are taken to have so long to go."""
        scope, before = self.data.scope, self.data.scope.time
        scope.time = self.given - self.direction * left
        try:
            yield
        finally:
            scope.time = before

    def left(self, y: Tensor) -> Tensor:
        return self.direction * (self.given - y[:, -1])


def _solved_for_u(text: Any, key: str, scope: Scope) -> Formula:
    """`u = g`, or just g."""
    if isinstance(text, str) and EQUALS.search(text):
        if parse_equality(text, key).args[0].value != "u":
            raise InputError(f"{key}: write it as u = a formula in x.")
        text = EQUALS.split(text)[1]
    return scope.formula(text, key)


def _obstacle(text: Any, scope: Scope) -> tuple[Formula, int]:
    tree = scope.tree(text, "obstacle")
    sides = [side for side in tree.args if "u" not in side.names]
    if (
        tree.op not in ("<", "<=", ">", ">=")
        or len(sides) != 1
        or "u" not in [a.value for a in tree.args]
    ):
        raise InputError("obstacle: write it as u >= a formula, or u <= a formula.")
    above = (tree.op[0] == ">") == (tree.args[0].value == "u")
    return Formula(sides[0], scope, "obstacle"), 1 if above else -1
