"""The error of a density that spans many orders of magnitude, relative to the model itself.

Paths of the equation's own generator seldom reach the places where the mass came from. If L u - F
is the residual r of a linear equation without a source, e/u solves, to first order,

    (L + A grad(log u) . grad)(e/u) = r/u,

and the paths of that generator (Doob's transform) go where the mass is.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.jets.autograd import differentiate
from martnet_cli.jets.generator import Generator
from martnet_cli.methods.common.history import judged_times
from martnet_cli.methods.common.measurement import Starts
from martnet_cli.methods.common.path_scheme import Segment, Tally
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.timed.scheme import TimedScheme
from martnet_cli.paths.timed import TimedStepper

FAINTEST = 1e-12
"""Over the size of u. Smaller values are not followed by their relative error."""
CANDIDATES = 32_768


class RelativeDefect(Defect):
    def size(self, y: Tensor) -> Tensor:
        assert self.model.shaped is not None
        return self.model(y)[:, 0].abs() + FAINTEST * self.model.shaped.spec["size"]

    def motion(self, x: Tensor) -> Generator:
        own = self.equation.generator(x)
        return own.pushed(own.diffusion.times(differentiate(lambda y: self.size(y).log(), x)[1]))

    def rate(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))

    @torch.no_grad()
    def held_residual(self, x: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
        residual, held = super().held_residual(x, frame)
        return residual / self.size(x), held

    @torch.no_grad()
    def where_mass_is(
        self, count: int, power: float, random: Random, at_all_times: bool = False
    ) -> Starts:
        """Points of the region, by default at the far end, with chances in proportion to u^power,
        and the weights that make them uniform."""
        time = self.problem.horizon
        x = time.draw(CANDIDATES, random)
        y = time.at(x, judged_times(self.problem, len(x), random) if at_all_times else time.length)
        chance = torch.cat([self.size(part) for part in y.split(self.model.chunk)]) ** power
        rows = random.choice(chance, count)
        return Starts(y[rows], chance.mean() / chance[rows])


class RelativeScheme(TimedScheme):
    """The given end is exact, and each path's sum is turned into an absolute error at its start."""

    defect: RelativeDefect
    largest_discount = torch.inf

    def starts(self, count: int) -> Starts:
        return self.defect.where_mass_is(count, 1.5, self.random)

    def over_time(self, count: int) -> Starts:
        return self.defect.where_mass_is(count, 1.5, self.random, at_all_times=True)

    def segments(self, tally: Tally) -> Iterator[Segment]:
        tally.weight *= self.defect.size(tally.x)
        return self.stepped(tally, TimedStepper(self.problem, self.steps, self.random))
