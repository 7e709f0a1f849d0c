"""A problem, built from the content of its file."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError, check_keys
from martnet_cli.base.progress import stage
from martnet_cli.base.random import Random
from martnet_cli.formulas.callables import UserFunction
from martnet_cli.formulas.formula import Formula, Scope
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.geometry.region import Region
from martnet_cli.problem.bodies_spec import awaited_columns, define_columns, with_files_read
from martnet_cli.problem.boundary import Boundary
from martnet_cli.problem.controls import Controls, control_sizes
from martnet_cli.problem.coordinates_spec import names_in_use, read_coordinates, read_count
from martnet_cli.problem.domain_spec import build_domain
from martnet_cli.problem.equation import Equation
from martnet_cli.problem.files import KEYS
from martnet_cli.problem.horizon import TIME_KEYS, Horizon
from martnet_cli.problem.natural import is_definite, naturalness, window_of
from martnet_cli.problem.ranges import is_range, scope_of
from martnet_cli.problem.timed_equation import TimedEquation
from martnet_cli.reading.tables import read_array, read_column


class Problem:
    """`spec` is the problem with its data files read in, so that it stands alone."""

    @stage("reading the problem")
    def __init__(
        self, given: Mapping[str, Any], device: torch.device, natural_faces: bool = True
    ) -> None:
        """Without `natural_faces` every face takes its condition, as it did in older runs."""
        spec = {k: v for k, v in check_keys(given, KEYS, "problem").items() if v is not None}
        for key in ("domain", "equation"):
            if key not in spec:
                raise InputError(f"problem: the key `{key}` is missing. Add it.")
        if not isinstance(parameters := spec.get("parameters", {}), Mapping):
            raise InputError("parameters: give each on a line of its own, as `name: value`.")
        self.from_files = {
            str(name)
            for name, own in parameters.items()
            if isinstance(own, Mapping) and "file" in own
        }
        """The parameters that were read from files. A stored run has their values alone."""
        spec["parameters"] = {name: _inlined(name, v) for name, v in parameters.items()}
        spec |= {key: _storable(spec[key]) for key in ("domain", "controls") if key in spec}
        names = read_coordinates(spec)
        for key in (key for key in ("domain", "region") if key in spec):
            spec[key] = with_files_read(spec[key], key, spec, names)
        taken = names_in_use(spec) | dict.fromkeys(names.sizes, "a coordinate")
        sizes = control_sizes(spec["controls"], taken) if "controls" in spec else {}
        parameters = awaited_columns(spec["domain"], taken) | spec["parameters"]
        scope = scope_of(spec | {"parameters": parameters}, names, sizes, device)
        self.spec, self.device = spec, device
        self.coordinates, self.dim = scope.coordinates, scope.dim
        self.original = self
        """Of a copy whose paths are made easier."""
        self._place(scope)
        define_columns(scope, self.domain, taken)
        timed_keys = [key for key in TIME_KEYS if key != "region" or not self.domain.near]
        for key in (key for key in timed_keys if key in spec and not self.time):
            raise InputError(
                f"{key}: it belongs to a problem with `time`. Add that, or remove this."
            )
        self._probe_callables(scope)
        self.normalize: str | None = spec.get("normalize")
        if self.normalize not in (None, "integral", "l2"):
            raise InputError(f"normalize: write `integral` or `l2`, not {self.normalize!r:.60}.")
        self.equation = self._read_equation(scope, sizes)
        self.boundary = Boundary(spec.get("boundary"), scope, self.domain)
        self.unheeded: list[int] = []
        """Faces that were given a condition, and take none on some or all of their points."""
        self.natural_faces = natural_faces
        if natural_faces:
            self._settle_faces(scope)
        self.is_eigen, self.is_density = self.equation.is_eigen, self.equation.is_density
        self.eigenpairs = read_count(spec.get("eigenpairs", 1), "eigenpairs", "EIGENPAIRS")
        self.exact = scope.formula(spec["exact"], "exact") if "exact" in spec else None
        self.exact_eigenvalues: list[float] = []
        """In a family, those in the middle of the ranges. `exact_levels` has them for any."""
        self.exact_levels: Formula | None = None
        if "exact_eigenvalues" in spec and self.coordinates.ranges:
            self.exact_levels = scope.formula(spec["exact_eigenvalues"], "exact_eigenvalues")
            self.exact_eigenvalues = self.member().exact_eigenvalues
        elif "exact_eigenvalues" in spec:
            values = scope.constant(spec["exact_eigenvalues"], "exact_eigenvalues")
            self.exact_eigenvalues = sorted(values.flatten().tolist())
        self._check_keys_agree()
        if spec.get("manufactured"):
            self.equation.manufactured = self.boundary.manufactured = self.exact
            if self.time and self.exact:
                self.time.data = self.exact
        if self.time:  # the controls that are best at the given end serve until there is a model
            self.equation = self.equation.under(self.time.data.scalar)

    def _place(self, scope: Scope, **found: Any) -> None:
        """`found` is what the equation has decided about the domain."""
        self.domain = domain = build_domain(self.spec["domain"], scope, **found)
        self.time = Horizon(self.spec, scope, domain) if "time" in self.spec else None
        wanted = self.spec.get("region") if domain.near and not self.time else None
        self.region = Region(domain, wanted and build_domain(wanted, scope, "region").shape)
        if self.time and domain.kind == "space" and not (domain.near or (domain.bounded and found)):
            self.region = self.time.region  # the coefficients need to make sense only around it

    def _read_equation(self, scope: Scope, sizes: dict[str, int]) -> Equation:
        tree, controls = scope.equality(self.spec["equation"], "equation"), None
        if sizes:
            controls = Controls(self.spec["controls"], sizes, tree, scope)
            x = self.region.uniform(48, random := Random(self.device, "hills"))
            y = self.time.at(x, self.time.length * random.uniform(len(x))) if self.time else x
            controls.choose_scan(y, random)
        tree = controls.tree if controls else scope.without_controls(tree, "equation")
        inside = self.region.uniform(1, Random(self.device, "sign"))
        if self.time:
            return TimedEquation(tree, scope, inside, controls)
        return Equation(tree, scope, inside, self.normalize == "integral", controls)

    def _settle_faces(self, scope: Scope) -> None:
        """Build the domain again, with its window and with the faces that take no condition."""
        found: dict[str, Any] = {}
        is_open_box = self.domain.has_faces and self.domain.kind == "space" and not self.domain.near
        if self.time and is_open_box:
            found["window"] = window_of(self.equation, self.time)
            self._place(scope, **found)
        constant = self.equation.constant_principal
        if not self.domain.bounded or (constant and is_definite(constant.diffusion)):
            return
        points, silent_points = self.region.survey, self._silent_points
        is_silent, faces = silent_points(points, self.time), points.face.unique().tolist()
        heeded = set(points.face[~is_silent].tolist())
        has_entry = self.boundary.select(points, otherwise=-1) >= 0
        self.unheeded = points.face[is_silent & has_entry].unique().tolist()
        if natural := [face for face in faces if face not in heeded]:
            self._place(scope, **found, natural=natural, **({} if heeded else {"all_silent": True}))
            self.boundary = Boundary(self.spec.get("boundary"), scope, self.domain)
        if heeded.intersection(points.face[is_silent].tolist()):
            self.boundary.silent_points, self.boundary.reflects = silent_points, True

    def _silent_points(self, points: BoundaryPoints, time: Horizon | None = None) -> Tensor:
        own = naturalness(self.equation, self.domain, points, time)
        return own.takes_none | (own.needs_none & (self.boundary.select(points, otherwise=-1) < 0))

    def member(self, values: Sequence[float] | None = None) -> "Problem":
        """The problem of a family that has these values, or those in the middle of the ranges."""
        names, own = self.coordinates, dict[str, Any]()
        entries = iter(self.domain.center[names.moving :].tolist() if values is None else values)
        for word, ranges in names.ranges.items():
            own[word] = [next(entries) for _ in ranges] if len(ranges) > 1 else next(entries)
        own |= {word: given for word, given in self.spec["parameters"].items() if word not in own}
        return Problem(self.spec | {"parameters": own}, self.device, self.natural_faces)

    @property
    def horizon(self) -> Horizon:
        """`time`, for code that serves only problems that have it."""
        assert self.time is not None
        return self.time

    def anywhere(self, count: int, random: Random) -> Tensor:
        """Uniform points of the region, at the far end of any time."""
        if time := self.time:
            return time.at(time.draw(count, random), time.length)
        return self.region.uniform(count, random)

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
        if self.is_density and self.coordinates.ranges:
            raise InputError("parameters: a stationary density cannot have ranges. Sweep them.")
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
        self._check_domain_serves()

    def _check_domain_serves(self) -> None:
        if self.is_eigen and not self.domain.is_smooth:
            raise InputError(
                "domain: a mesh serves no eigenproblem or density. Build it of other shapes."
            )
        if self.is_eigen and self.domain.near:
            raise InputError(
                "domain: open space around bodies serves no eigenproblem or density. Close it far "
                "away, with a condition there."
            )
        if self.domain.near:
            return
        if self.domain.kind == "space" and self.domain.has_faces and not self.time:
            raise InputError(
                "domain: a box with infinite sides serves problems with time. For this equation "
                "close it far away, with a condition there."
            )
        if self.domain.kind == "space" and not (self.is_eigen or self.time):
            raise InputError(
                "domain: `space` serves eigenproblems, densities and problems with time. For "
                "this equation cut some bodies from it, or use a large ball or box with "
                "`boundary: u = 0`."
            )


def _storable(given: Any) -> Any:
    """With words for the infinities, which JSON cannot hold."""
    if isinstance(given, dict):
        return {key: _storable(own) for key, own in given.items()}
    if isinstance(given, list):
        return [_storable(own) for own in given]
    return str(given) if isinstance(given, float) and math.isinf(given) else given


def _inlined(name: str, given: Any) -> Any:
    key = f"parameters.{name}"
    if isinstance(given, Mapping) and not is_range(given):
        file = check_keys(given, ["file", "column", "low", "high"], key).get("file")
        if "column" in given:
            return read_column(str(file), str(given["column"]), key).tolist()
        return read_array(str(file), key).tolist()
    return given
