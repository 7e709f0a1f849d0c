"""A user's formula in x, u and grad(u), and the set that it is integrated over."""

import logging
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.base.errors import InputError, suggest
from martnet_cli.base.random import Random
from martnet_cli.base.records import joined
from martnet_cli.formulas.algebra import degree
from martnet_cli.formulas.formula import Formula
from martnet_cli.formulas.functions import COMPARISONS
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.cubature import Bell, Nodes, beyond, columns_for, in_volume, on_faces
from martnet_cli.geometry.region import Region
from martnet_cli.geometry.space_time import with_time
from martnet_cli.jets.autograd import gradient_of
from martnet_cli.networks.members import Members
from martnet_cli.networks.model import Model
from martnet_cli.problem.boundary import part_faces
from martnet_cli.problem.far import far_points
from martnet_cli.problem.problem import Problem
from martnet_cli.reporting.predictions import predict

log = logging.getLogger(__name__)
WHOLE = ("boundary", "all")
"""Names of the whole boundary, unless a shape has taken them."""
ENDLESS = "The domain has no end, so this is the integral over the problem's `region`."
FITS, FIT_POINTS = 3, 8192
"""Of the law from which points in all of space are drawn."""
DECADES, MAX_DECADES, FADED = 10, 250, 0.01
"""In open space the formula is tried on spheres that grow tenfold so many times, while r^d stays
under this power of ten. It has to fall to this share."""
MIN_PATHS, FROM_WALLS = 4096, 32_768
"""The fewest paths, and those for a slope at a wall, where all but one in a hundred end at once."""


class Integrand:
    def __init__(
        self,
        problem: Problem,
        model: Model,
        text: str,
        part: str | None,
        t: float | None,
        parameters: Tensor | None = None,
    ) -> None:
        """`parameters` are the values of a family's."""
        self.problem, self.model, self.t, self.parameters = problem, model, t, parameters
        scope, on_part = problem.equation.formulas[0].scope, ["n", "dn(u)"]
        tree = scope.tree(text, "FORMULA")
        names = tree.names
        for word in names.intersection(on_part) if part is None else ():
            raise InputError(f"FORMULA: {word} has a meaning on the boundary only. Add --on PART.")
        for word in names & {"laplace(u)", "hessian(u)", "dt(u)", "lam"}:
            raise InputError(f"FORMULA: it may use x, u and grad(u), but not {word}.")
        self.formula = Formula(tree, scope, "FORMULA", ["x", "u", "grad(u)", *on_part])
        self.has_slopes = not names.isdisjoint(["grad(u)", "dn(u)"])
        self.has_jumps = not self.formula.ops.isdisjoint([*COMPARISONS, "sign", "floor"])
        self.is_curved = degree(tree, {"u", "grad(u)", "dn(u)"}) > 1
        self.least_paths = FROM_WALLS if self.has_slopes and part is not None else MIN_PATHS
        self.has_u = self.has_slopes or "u" in names
        self.closed: float | None = None
        """The model's own integral, if that needs no quadrature."""
        self.cut_off = 0.0
        """What may lie beyond the furthest nodes."""
        self.faces = None if part is None else self._faces_of(part)
        self._nodes = partial(on_faces, problem.region, self.faces) if self.faces else self._whole()

    def nodes(self, unit: Tensor) -> Nodes:
        """From points of the unit cube, those of the set."""
        return self._at_parameters(self._nodes(unit))

    def _at_parameters(self, found: Nodes) -> Nodes:
        """Nodes may have been spread over the ranges too, whose volume is then in their weights."""
        domain, own = self.problem.domain, slice(self.problem.domain.moving)
        if self.parameters is None or not len(self.parameters):
            return found
        volume = (2 * domain.half[domain.moving : found.x.shape[1]]).prod()
        x = torch.cat([found.x[:, own], self.parameters.expand(len(found.x), -1)], 1)
        return Nodes(x, found.weight / volume, pad(found.normal[:, own], (0, len(self.parameters))))

    def _faces_of(self, part: str) -> list[int]:
        domain, region = self.problem.domain, self.problem.region
        if domain.kind != "bounded" and not domain.near:
            raise InputError("--on: this run's domain has no boundary of finite size.")
        parts = {word: list(range(domain.face_count)) for word in WHOLE} | part_faces(domain)
        if part not in parts:
            raise InputError(f"--on: there is no part '{part}'. {suggest(part, parts)}")
        exposed = region.surface.exposed.clone()
        exposed[domain.natural] = True
        if not (faces := [face for face in parts[part] if exposed[face]]):
            raise InputError(f"--on: none of {part} is on the domain's boundary.")
        return faces

    def _whole(self) -> Callable[[Tensor], Nodes]:
        problem, model = self.problem, self.model
        if problem.domain.near and not problem.time:
            return self._open_space(problem.domain.near)
        if problem.domain.kind != "space":
            return partial(in_volume, problem.region.member)
        if time := problem.time:
            if time.is_narrow:
                raise InputError(
                    "this run's `region` is a point, so there is nothing to integrate over. Train "
                    "it with a region such as {shape: box, low: -1, high: 1}."
                )
            log.info(ENDLESS)
            return self._in_region
        state = members.middle if (members := model.leaf(Members)) else model
        root = torch.linalg.cholesky(state.number("precision").inverse())
        bell = Bell(state.number("peak"), root)
        random = Random(problem.device, "bell")
        for _ in range(FITS):
            nodes = bell.nodes(random.uniform(FIT_POINTS, columns_for(problem.dim)))
            sizes = self.of_model(self._at_parameters(nodes)).abs()
            bell = bell.fitted(nodes.x, nodes.weight * sizes)
        return bell.nodes

    def _open_space(self, near: Ball) -> Callable[[Tensor], Nodes]:
        """The ball around the bodies, and the space beyond it as far as the formula falls.

        Over spheres of rising radius r, the mean of |f| r^d has to fall for the integral to exist.
        It is cut off where that is least, since further out the model's own error takes over.
        """
        dim, region = self.problem.dim, Region(self.problem.domain)
        reaches, masses = [10.0**k for k in range(min(DECADES, MAX_DECADES // dim) + 1)], []
        for reach in reaches:
            values = self.of_model(Nodes.inner(far_points(self.problem, reach), 1.0))
            masses.append(dim * math.exp(near.log_volume) * reach**dim * float(values.abs().mean()))
        last = min(range(masses.index(max(masses)), len(masses)), key=lambda k: masses[k])
        if masses[last] > FADED * max(masses):
            raise InputError(
                "FORMULA: far from the bodies it does not fall fast enough to have an integral "
                "over all of open space. For a part of that, multiply it by a test, as in "
                "(norm(x) < 10)*u."
            )
        self.cut_off = 2 * masses[last]
        reach = reaches[max(1, last)]
        return lambda unit: joined([in_volume(region, unit), beyond(near, reach, unit)])

    def nearness(self, nodes: Nodes) -> Tensor:
        """In open space an error fades as the power d - 2 of this, which is 1 near the bodies."""
        near = self.problem.domain.near
        if near is None or self.problem.time:
            return torch.ones_like(nodes.weight)
        return (near.radius / (nodes.x - near.center).norm(dim=1)).clamp_max(1)

    def _in_region(self, unit: Tensor) -> Nodes:
        nodes = in_volume(self.problem.horizon.region.member, unit)
        return nodes[self.problem.domain.member.inside(nodes.x)]

    def points(self, nodes: Nodes) -> Tensor:
        return nodes.x if self.t is None else with_time(nodes.x, self.t)

    def known(self, nodes: Nodes, other: Model | None = None) -> tuple[Tensor, Tensor]:
        """The model's u and gradient, or zeros for what the formula does not use."""
        y, u, gradient = self.points(nodes), 0 * nodes.weight, 0 * nodes.x
        model = other or self.model
        if self.has_u:
            u = predict(model, y, "value")[:, 0]
        if self.has_slopes:
            gradient = predict(model, y, "gradient")[:, 0, : self.problem.dim]
        return u, gradient

    def __call__(self, nodes: Nodes, u: Tensor, gradient: Tensor) -> Tensor:
        if not len(u):
            return u
        given = {"u": u, "grad(u)": gradient, "n": nodes.normal}
        given["dn(u)"] = (gradient * nodes.normal).sum(1)
        return self.formula.scalar(self.points(nodes), given)

    def of_model(self, nodes: Nodes) -> Tensor:
        values = self(nodes, *self.known(nodes))
        for x in nodes.x[~values.isfinite()][:1]:
            raise InputError(
                f"FORMULA: it has no finite value at {self.problem.coordinates.show(x)}."
            )
        return values

    def sensitivities(self, nodes: Nodes) -> tuple[Tensor, Tensor]:
        """Its derivatives by u and by grad(u)."""
        u, gradient = (own.requires_grad_() for own in self.known(nodes))
        with torch.enable_grad():
            values = self(nodes, u, gradient)
            return gradient_of(values, u).nan_to_num(0), gradient_of(values, gradient).nan_to_num(0)
