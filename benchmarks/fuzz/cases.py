"""Problems drawn over the features of the file format, in a form that a grid can solve too.

Every formula is text in x, y and t that means the same to martnet and to NumPy.
"""

from dataclasses import dataclass, field
from random import Random
from typing import Any, Literal

from benchmarks.fuzz.shapes import HALF_LINE, SHAPES, Shape

Kind = Literal["steady", "time", "modes", "density", "condensate"]
RANGE = (0.5, 1.5)
"""Of the parameter p, in a family. Otherwise it is 1."""


@dataclass(frozen=True)
class Condition:
    """Where `test` holds, dn(u) + `rate`*u = `value`. Without a rate, u = `value`."""

    test: str
    rate: str | None
    value: str


@dataclass
class Case:
    """The equation is  a*outer*div(k*K@grad(u)) + lower = u_s,  with K = [[1, skew], [skew, 1]].

    s is the time since the given end, and u_s is 0 in a steady problem, or -lam*`weight`*u in an
    eigenproblem. The control a is the best within `noise`, which has the low bound first for a
    `sup` and last for an `inf`. `file` is the same problem as martnet reads it.
    """

    shape: Shape
    kind: Kind
    file: dict[str, Any]
    k: str = "1"
    outer: str = "1"
    skew: float = 0.0
    noise: tuple[float, float] = (1.0, 1.0)
    lower: str = "0"
    weight: str = "1"
    conditions: list[Condition] = field(default_factory=list)
    given: str = "0"
    times: tuple[float, float] = (0.0, 0.0)
    """The given end, and the far one."""
    obstacle: str | None = None
    side: int = 1
    dates: tuple[float, ...] = ()
    """As shares of the time from the given end."""
    is_family: bool = False


def draw_case(seed: int) -> Case:
    return _Drawing(Random(seed)).case


class _Drawing:
    def __init__(self, rng: Random) -> None:
        self.rng, self.shape = rng, rng.choice(SHAPES)
        kinds: list[Kind] = ["time"] * 8
        if self.shape is not HALF_LINE:
            kinds += ["modes", "modes", "modes", "density", "condensate"]
        if self.shape.region is None:
            kinds += ["steady"] * 7
        self.names, kind = ["x", "y"][: self.shape.dim], rng.choice(kinds)
        file = {"coordinates": self.names, "domain": self.shape.domain, "parameters": {"p": 1}}
        self.case = Case(self.shape, kind, file)
        self.is_timed, self.is_linear = kind == "time", True
        self.written: list[str] = []
        """The terms of the equation's left side, as the file has them."""
        if kind in ("steady", "time"):
            self._boundary_value_problem()
        elif kind == "density":
            self._density()
        else:
            self._eigenproblem()

    def _chance(self, chance: float) -> bool:
        return self.rng.random() < chance

    def _number(self, low: float, high: float) -> float:
        return round(self.rng.uniform(low, high), 2)

    def _add(self, term: str, written: str | None = None) -> None:
        self.case.lower += f" + {term}"
        self.written.append(written or term)

    def _axis(self) -> str:
        """A bounded function of one coordinate, with that coordinate's period."""
        axis = self.rng.randrange(self.shape.dim)
        name = self.names[axis]
        if axis in self.shape.periodic:
            return f"sin(pi*{name} + {self._number(0, 3)})"
        return f"tanh({name})" if self.shape.region else name

    def _smooth(self) -> str:
        """A formula between -1 and 1."""
        a, b, c = self._axis(), self._axis(), self._number(0.5, 3)
        return self.rng.choice([
            a, f"{a}*{b}", f"sin({c}*{a} + {b})", f"cos({c}*{a})*{b}", f"tanh({2 * c}*{a} - {b})",
            f"exp(-{c}*({a} - 0.2)**2)", f"1/(1 + {c}*({a} + {b})**2)",
        ])  # fmt: skip

    def _data(self) -> str:
        """It may have a kink, a jump or a narrow peak."""
        smooth, place = self._smooth(), "(x - 0.5)**2" + " + y**2" * (self.shape.dim - 1)
        options = [f"{self._number(-1, 2)} + {smooth}"] * 4 + [f"{self._number(0.5, 2)}"]
        options += [f"max({smooth}, {self._number(0, 0.4)})", f"abs({self._axis()} - 0.3)"]
        if self.shape.inclusion:
            options.append(f"where({self.shape.inclusion}, 1, {smooth})")
        if self.shape.inclusion == "abs(x) < 0.5":
            options.append(f"3*exp(-({place})/{self._number(0.03, 0.1)}**2)")
        return f"({self.rng.choice(options)})"

    def _in_time(self) -> str:
        """A factor that may change with time: smoothly, by a table, or in a pulse."""
        if not self.is_timed or self._chance(0.55):
            return ""
        start, end = sorted(self.case.times)
        share = f"((t - {start})/{round(end - start, 9)})"
        return "*" + self.rng.choice([
            f"cos({self._number(1, 7)}*{share})", share, f"exp(-3*{share})",
            f"interp({share}, [0, 0.25, 0.5, 1], [0, 1, 0.3, 0.6])",
            f"where(abs({share} - 0.375) < 0.125, 2, 0)",
        ])  # fmt: skip

    def _second_order(self, styles: list[str]) -> None:
        case, shape, size = self.case, self.shape, self.rng.choice([1, 1, 0.3, 0.05])
        size = 1 if case.kind not in ("steady", "time") else size
        styles = [own for own in styles if own != "jump" or (shape.has_walls and shape.inclusion)]
        style = self.rng.choice([own for own in styles if own != "skew" or shape.dim == 2])
        case.k, varying = f"{size}", f"{size}*(1.5 + {self._smooth()})"
        if style == "plain":
            written = f"{size}*laplace(u)"
        elif style == "outer":
            case.k, case.outer, written = "1", varying, f"{varying}*laplace(u)"
        elif style == "skew":
            case.skew = self._number(-0.7, 0.7)
            written = f"{size}*(u_xx + 2*{case.skew}*u_xy + u_yy)"
        elif style == "control":
            word = self.rng.choice(["sup", "inf"])
            case.noise = (0.5, 1.0) if word == "sup" else (1.0, 0.5)
            case.file["controls"], self.is_linear = {"a": {"low": 0.5, "high": 1}}, False
            written = f"{word}(a*{size}*laplace(u))"
        else:
            jump = f"{size}*where({shape.inclusion}, {self.rng.choice([0.2, 4, 20])}, 1)"
            case.k = {"flux": varying, "jump": jump, "of u": f"{size}*(1 + 0.5*u**2)"}[style]
            self.is_linear, written = style != "of u", f"div({case.k}*grad(u))"
        self.written.append(written)

    def _boundary_value_problem(self) -> None:
        case, file = self.case, self.case.file
        if self.is_timed:
            start = self.rng.choice([0, 0, 2])
            case.times = (start, start + self.rng.choice([0.1, 0.5, 1, 4]))
            if self.shape.region:
                case.times = (start, min(case.times[1], start + 1))
            file["time"] = dict(zip(["start", "end"], case.times, strict=True))
        if self.shape is HALF_LINE:
            self._price()
        else:
            styles = ["plain"] * 3 + ["outer", "flux", "jump", "skew", "control"]
            self._second_order(styles + ["of u"] * (not self.is_timed))
            self._lower_order()
        if self.shape.has_walls:
            self._walls()
        is_pinned = any(own.rate != "0" for own in case.conditions)
        if not (self.is_timed or is_pinned) or self._chance(0.4):
            self._add(f"-{self.rng.choice([0.3, 1, 1, 30 if case.conditions else 2])}*p*u")
            case.is_family = self._chance(0.3)
        if case.is_family:
            file["parameters"] = {"p": dict(zip(["low", "high"], RANGE, strict=True))}
        file["equation"] = " + ".join(self.written) + " = 0"
        if self.is_timed:
            self._time()

    def _price(self) -> None:
        variance, rate = self._number(0.02, 0.1), self._number(0, 0.1)
        self.case.k = f"{variance}*x**2"
        self._add(f"-2*{variance}*x*u_x", f"{variance}*x**2*u_xx")
        self._add(f"{rate}{self._in_time()}*x*u_x - {rate}*u")

    def _lower_order(self) -> None:
        slope = f"u_{self.rng.choice(self.names)}"
        if self._chance(0.4):
            self._add(f"{self._number(-2, 2)}*{self._smooth()}{self._in_time()}*{slope}")
        if not self.is_timed or self._chance(0.5):
            self._add(self._data() + self._in_time())
        if self.is_linear and self._chance(0.35):
            self.is_linear, squares = False, " + ".join(f"u_{own}**2" for own in self.names)
            options = ["-u**3", "-sinh(u)", f"-0.5*u*{slope}", f"-0.1*({squares})", "free", "bang"]
            term = self.rng.choice(options + ["u - u**3"] * self.is_timed)
            if term == "free":
                self.case.file["controls"] = {"m": {}}
                self._add(f"-{slope}**2/8", f"inf(m*{slope} + 2*m**2)")
            elif term == "bang":
                self.case.file["controls"] = {"m": {"low": -0.5, "high": 0.5}}
                self._add(f"0.5*abs({slope})", f"sup(m*{slope})")
            else:
                self._add(term)

    def _walls(self) -> None:
        """Up to two selected entries, and one for the rest. Only `part` selects for a state."""
        has_data, entries = self.case.kind in ("steady", "time"), []
        selectors = [({"part": name}, test) for name, test in self.shape.parts.items()]
        count = self.rng.choice([0, 1, 1, 2]) if len(selectors) > 2 else self.rng.choice([0, 1])
        chosen = self.rng.sample(selectors, min(count, len(selectors)))
        if has_data and self.shape.dim == 2 and not chosen and self._chance(0.4):
            chosen = [({"where": "y > 0"}, "y > 0")]
        for selector, test in [*chosen, ({}, "x < inf")]:
            rate = self.rng.choice([None, None, None, "0", "0", f"{self._number(0.5, 5)}"])
            value = self._data() + self._in_time() if has_data and self._chance(0.7) else "0"
            self.case.conditions.append(Condition(test, rate, value))
            left = {None: "u", "0": "dn(u)"}.get(rate, f"dn(u) + {rate}*u")
            entries.append(selector | {"condition": f"{left} = {value}"})
        self.case.file["boundary"] = entries

    def _time(self) -> None:
        case, file, end = self.case, self.case.file, self.rng.choice(["initial", "terminal"])
        payoffs = ["max(1 - x, 0)", "where(x < 1, 1, 0)", "clip(x - 0.5, 0, 0.5)"]
        case.given = self.rng.choice(payoffs) if self.shape is HALF_LINE else self._data()
        case.times = case.times if end == "initial" else (case.times[1], case.times[0])
        file["equation"] = f"{'-' * (end == 'initial')}u_t + {file['equation']}"
        file[end] = f"u = {case.given}"
        if region := self.shape.region:
            file["region"] = {"shape": "box", "low": region[0], "high": region[1]}
        is_free = all(own.rate == "0" and own.value == "0" for own in case.conditions)
        if is_free and self._chance(0.45):
            case.side = self.rng.choice([1, 1, -1])
            case.obstacle = f"{case.given} - {case.side * self.rng.choice([0, 0.1])}"
            file["obstacle"] = f"u {'>=' if case.side > 0 else '<='} {case.obstacle}"
            if self.is_linear and self._chance(0.35):
                case.dates, (given, far) = (0.25, 0.5, 0.75), case.times
                dates = [given + share * (far - given) for share in case.dates]
                file["obstacle"] = {"condition": file["obstacle"], "at": dates}

    def _eigenproblem(self) -> None:
        case, is_plain = self.case, self.case.kind == "condensate" or self._chance(0.6)
        self._second_order(["plain", "plain", "flux", "jump"] + ["outer"] * (not is_plain))
        self._add(f"-{self._number(1, 12)}*{self._data()}*u")
        if self.shape.region:
            self._add(f"-({' + '.join(f'{own}**2' for own in self.names)})*u")
        if case.kind == "condensate":
            self._add(f"-{self._number(1, 8)}*u**3")
            case.file["normalize"] = "l2"
        elif is_plain:
            case.file["eigenpairs"] = self.rng.choice([1, 2, 3])
            case.weight = self.rng.choice(["1", "1", f"(1.5 + {self._smooth()})"])
        else:
            self._add(f"{self._number(-2, 2)}*{self._smooth()}*u_x")
        if self.shape.has_walls:
            self._walls()
        case.file["equation"] = " + ".join(self.written) + f" = -lam*{case.weight}*u"

    def _density(self) -> None:
        """div(k*grad(u) - b*u) = 0, for a drift b that pulls inwards and in 2-d turns too."""
        case, pull, turn = self.case, self._number(1, 3), self._number(-1, 1)
        self._second_order(["plain", "flux"])
        periodic = [name for axis, name in enumerate(self.names) if axis in self.shape.periodic]
        place = [f"sin(pi*{own})" if own in periodic else own for own in self.names]
        slopes = [f"pi*cos(pi*{own})" if own in periodic else "1" for own in self.names]
        others = [f"{turn}*{place[1]}", f"{-turn}*{place[0]}"] if len(place) > 1 else [f"{turn}"]
        drift = [f"({other} - {pull}*{own})" for own, other in zip(place, others, strict=True)]
        carried = " + ".join(f"{b}*u_{name}" for b, name in zip(drift, self.names, strict=True))
        written = f"-div([{', '.join(drift)}]*u)"
        self._add(f"{pull}*({' + '.join(slopes)})*u - ({carried})", written)
        case.file |= {"equation": " + ".join(self.written) + " = 0", "normalize": "integral"}
        if self.shape.has_walls:
            outward = " + ".join(f"{b}*n[{axis}]" for axis, b in enumerate(drift))
            case.conditions = [Condition("x < inf", f"-({outward})/({case.k})", "0")]
            case.file["boundary"] = f"{case.k}*dn(u) - ({outward})*u = 0"
