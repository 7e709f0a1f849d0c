"""A problem, built from the content of its file."""

from collections.abc import Mapping
from typing import Any

import torch

from martnet_cli.base.errors import InputError, check_keys
from martnet_cli.base.limits import check_limit
from martnet_cli.base.random import Random
from martnet_cli.formulas.callables import UserFunction
from martnet_cli.formulas.chain_rule import expand
from martnet_cli.formulas.formula import Scope
from martnet_cli.formulas.syntax import parse_equality
from martnet_cli.geometry.region import Region
from martnet_cli.problem.boundary import Boundary
from martnet_cli.problem.domain_spec import build_domain
from martnet_cli.problem.equation import Equation
from martnet_cli.problem.files import KEYS
from martnet_cli.problem.horizon import TIME_KEYS, Horizon
from martnet_cli.problem.timed_equation import TimedEquation
from martnet_cli.reading.tables import read_array


class Problem:
    """`spec` is the problem with its data files read in, so that it stands alone."""

    def __init__(self, given: Mapping[str, Any], device: torch.device) -> None:
        spec = {k: v for k, v in check_keys(given, KEYS, "problem").items() if v is not None}
        for key in ("dim", "domain", "equation"):
            if key not in spec:
                raise InputError(f"problem: the key `{key}` is missing. Add it.")
        self.dim = _count(spec["dim"], "dim", "DIM")
        if not isinstance(parameters := spec.get("parameters", {}), Mapping):
            raise InputError("parameters: give each on a line of its own, as `name: value`.")
        spec["parameters"] = {name: _inlined(name, v) for name, v in parameters.items()}
        self.spec, self.device = spec, device
        self.original = self
        """Of a copy whose paths are made easier."""
        scope = Scope(self.dim, device, spec["parameters"], "time" in spec)
        self.domain = build_domain(spec["domain"], scope)
        self.time = Horizon(spec, scope, self.domain) if "time" in spec else None
        for key in (key for key in TIME_KEYS if key in spec and not self.time):
            raise InputError(
                f"{key}: it belongs to a problem with `time`. Add that, or remove this."
            )
        # In `space` the coefficients need to make sense only around the region.
        self.region = (
            self.time.region if self.time and self.domain.kind == "space" else Region(self.domain)
        )
        self._probe_callables(scope)
        inside = self.region.uniform(1, Random(device, "sign"))
        self.normalize: str | None = spec.get("normalize")
        if self.normalize not in (None, "integral", "l2"):
            raise InputError(f"normalize: write `integral` or `l2`, not {self.normalize!r:.60}.")
        tree = expand(parse_equality(spec["equation"], "equation"), "equation")
        self.equation = (
            TimedEquation(tree, scope, inside)
            if self.time
            else Equation(tree, scope, inside, self.normalize == "integral")
        )
        self.boundary = Boundary(spec.get("boundary"), scope, self.domain)
        self.is_eigen, self.is_density = self.equation.is_eigen, self.equation.is_density
        self.eigenpairs = _count(spec.get("eigenpairs", 1), "eigenpairs", "EIGENPAIRS")
        self.exact = scope.formula(spec["exact"], "exact") if "exact" in spec else None
        self.exact_eigenvalues: list[float] = []
        if "exact_eigenvalues" in spec:
            values = scope.constant(spec["exact_eigenvalues"], "exact_eigenvalues")
            self.exact_eigenvalues = sorted(values.flatten().tolist())
        self._check_keys_agree()
        if spec.get("manufactured"):
            self.equation.manufactured = self.boundary.manufactured = self.exact
            if self.time and self.exact:
                self.time.data = self.exact

    @property
    def horizon(self) -> Horizon:
        """`time`, for code that serves only problems that have it."""
        assert self.time is not None
        return self.time

    @property
    def has_endless_paths(self) -> bool:
        """Whether a path may go on for much longer than it takes to cross the domain."""
        return self.boundary.reflects or not self.domain.bounded

    def _probe_callables(self, scope: Scope) -> None:
        for field in scope.fields.values():
            if isinstance(field, UserFunction):
                random = Random(self.device, "callables")
                x = self.region.uniform(256, random)
                field.probe(x, self.domain.half, random.directions(len(x), self.dim))

    def _check_keys_agree(self) -> None:
        for key in ("eigenpairs", "exact_eigenvalues"):
            if key in self.spec and (self.is_density or not self.is_eigen):
                raise InputError(f"{key}: the equation has no `lam`. Add it, or remove this key.")
        if self.normalize and not self.is_eigen:
            raise InputError(
                "normalize: `l2` needs an equation with `lam`, and a density `integral` and no "
                "`time`."
            )
        if self.is_eigen and not self.equation.is_linear:
            if self.normalize != "l2":
                raise InputError(
                    "equation: an eigenproblem must be linear in u, unless `normalize: l2` fixes "
                    "its scale. If lam is meant as a given number, call it something else."
                )
            if self.eigenpairs > 1:
                raise InputError(
                    "eigenpairs: a nonlinear equation has only its ground state solved."
                )
        if not isinstance(manufactured := self.spec.get("manufactured", False), bool):
            raise InputError("manufactured: write true or false.")
        if manufactured and (self.exact is None or self.is_eigen):
            raise InputError("manufactured: it needs `exact`, and neither `lam` nor `normalize`.")
        if self.domain.kind == "space" and not (self.is_eigen or self.time):
            raise InputError(
                "domain: `space` serves eigenproblems, densities and problems with time. For "
                "this equation use a large ball or box with `boundary: u = 0`."
            )


def _count(given: Any, key: str, limit: str) -> int:
    if str(given).strip().removesuffix(".0").isdecimal():
        given = int(float(given))
    if isinstance(given, bool) or not isinstance(given, int) or given < 1:
        raise InputError(f"{key}: give a whole number of at least 1, not {given!r:.60}.")
    check_limit(limit, given, key)
    return given


def _inlined(name: str, given: Any) -> Any:
    key = f"parameters.{name}"
    if isinstance(given, Mapping):
        file = check_keys(given, ["file"], key).get("file")
        return read_array(str(file), key).tolist()
    return given
