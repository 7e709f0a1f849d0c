"""The depth behind walls that the noise reaches only through the drift, as a particle's position.

Such a wall absorbs only where the drift leads out, and u is singular where paths graze it. Let the
gap move at a speed that itself diffuses. In units of that noise, with the gap Z and the outward
speed P, the equation there is u_PP/2 - P u_Z = 0, whose solutions scale with P and Z^(1/3). With

    r^6 = (kZ)^2 + P^6,

u - g vanishes as Z where P > 0, and as r^(1/2) at the grazing place (McKean, 1963). So does

    depth = sqrt(r^3 - P^3)/r.
"""

import torch
from torch import Tensor

from martnet_cli.formulas.syntax import Node, name, written
from martnet_cli.networks.gaps import GAPS
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey, faces_by_condition
from martnet_cli.structure.shaping.draft import Draft, UnshapedError
from martnet_cli.structure.shaping.fits import affine

SIMILAR = 4.5
"""k. The exact solutions beside the wall are functions of P^3/(kZ)."""
STILL, EXACT = 1e-5, 1e-8
"""A gap has no noise if it has under this share of the noisiest coordinate's. The fit of its speed
has to be so good."""


def is_grazed(problem: Problem) -> bool:
    """Whether some walls absorb on a part only, and all of those for want of noise across them."""
    if problem.boundary.silent_points is None:
        return False
    points, faces = boundary_survey(problem), faces_by_condition(problem)
    shared = points.face.new_tensor(sorted({*faces.fixed} & {*faces.free}))
    points = points[torch.isin(points.face, shared)]
    if not len(points.x):
        return False
    diffusion = problem.equation.generator(points.x).diffusion
    is_still = diffusion.along(points.normal) <= STILL**2 * diffusion.diagonal().amax(1)
    is_plain = problem.boundary.absorbs(points) | problem.boundary.silent_points(points)
    return bool((is_still & is_plain).all())


class Grazing:
    """`walls` are the columns of the gaps that have no noise."""

    def __init__(self, draft: Draft) -> None:
        self.draft, noise = draft, draft.variance(name(GAPS)).amax(0).sqrt()
        reference = draft.variance(name("x")).amax(0).sqrt() / draft.problem.domain.half
        self.is_still = noise < STILL * reference.max()
        self.walls = self.is_still.nonzero()[:, 0]
        if not len(self.walls):
            return
        outward = -draft.jet(name(GAPS)).Lf[:, self.walls]
        self.speed = affine(draft, outward)
        self.noise = draft.variance(self.speed).mean(0).sqrt()
        misfit = (draft.values(self.speed) - outward).abs().amax(0)
        if not ((misfit < EXACT * outward.std(0)) & (self.noise > 0)).all():
            raise UnshapedError

    def root_times(self) -> Tensor:
        """(N, walls): r for a particle at rest."""
        return (SIMILAR * self.draft.values(name(GAPS))[:, self.walls] / self.noise) ** (1 / 3)

    def written(self, others: Node, unit: float) -> tuple[Node, Node]:
        """The depths behind all walls, given those of the `others`, and 1/r for the nearest grazing
        place. Both are in this `unit`, and the main network is told r and the angle."""
        draft = self.draft
        pick = torch.eye(len(self.is_still)).to(self.noise)[self.walls]
        scaled = draft.constant(SIMILAR * pick / (unit**3 * self.noise[:, None]))
        parts = {
            "Z": written("E @ g", E=scaled, g=name(GAPS)),
            "P": written("b/s", b=self.speed, s=draft.constant(unit * self.noise)),
        }
        parts["r"] = written("(Z^2 + P^6)^(1/6)", **parts)
        draft.feed(*(written(text, **parts) for text in ("P/r", "Z/r^3", "sqrt(r)")))
        # Each form is free of cancellation on its own side.
        depth = written("where(P > 0, Z/sqrt(r^3 + abs(P)^3), sqrt(r^3 + abs(P)^3))/r", **parts)
        kept, placed = draft.constant((~self.is_still).double()), draft.constant(pick.T)
        depths = written("k*o + E @ z", k=kept, o=others, E=placed, z=depth)
        return depths, written("max(1/r)", **parts)
