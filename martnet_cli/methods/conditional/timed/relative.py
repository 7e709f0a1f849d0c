"""The error of a density that spans many orders of magnitude, relative to the model itself.

Paths of the equation's own generator seldom reach the places where the mass came from. If L u - F
is the residual r of a linear equation without a source, e/u solves, to first order,

    (L + A grad(log u) . grad)(e/u) = r/u,

and the paths of that generator (Doob's transform) go where the mass is.
"""

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.estimate.history import judged_times
from martnet_cli.estimate.measurement import Starts
from martnet_cli.jets.autograd import differentiate
from martnet_cli.jets.generator import Generator
from martnet_cli.methods.conditional.defect import Defect

FAINTEST = 1e-12
"""Over the size of u. Smaller values are not followed by their relative error."""
CANDIDATES = 32_768


class RelativeDefect(Defect):
    def unit(self, x: Tensor) -> Tensor:
        return self.model(x)[:, 0].abs() + FAINTEST * self.model.spec["size"]

    def motion(self, x: Tensor) -> Generator:
        own = self.equation.generator(x)
        return own.pushed(own.diffusion.times(differentiate(lambda y: self.unit(y).log(), x)[1]))

    def rate(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))

    @torch.no_grad()
    def source(self, x: Tensor, frame: Tensor) -> Tensor:
        return super().source(x, frame) / self.unit(x)

    def starts(self, count: int, random: Random, at_all_times: bool = False) -> Starts:
        return self.where_mass_is(count, 1.5, random, at_all_times)

    @torch.no_grad()
    def where_mass_is(
        self, count: int, power: float, random: Random, at_all_times: bool = False
    ) -> Starts:
        """Points of the region, by default at the far end, with chances in proportion to u^power,
        and the weights that make them uniform."""
        time = self.problem.horizon
        x = time.draw(CANDIDATES, random)
        y = time.at(x, judged_times(self.problem, len(x), random) if at_all_times else time.length)
        chance = torch.cat([self.unit(part) for part in y.split(self.model.chunk)]) ** power
        rows = random.choice(chance, count)
        return Starts(y[rows], chance.mean() / chance[rows])
