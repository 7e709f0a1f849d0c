"""An equation with dt(u). Time is a coordinate without diffusion, whose drift is 1 or -1."""

from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.base.errors import InputError
from martnet_cli.formulas.algebra import NotLinearError, factor_of, split
from martnet_cli.formulas.formula import Formula, Scope
from martnet_cli.formulas.syntax import Node, total
from martnet_cli.jets.generator import JITTER, Diffusion, Generator
from martnet_cli.problem.controls import Controls
from martnet_cli.problem.equation import Equation


class TimedEquation(Equation):
    """It is divided by the size of dt(u)'s coefficient, the `capacity`.

    Points with a last column for time get a generator with one. Others get that of space alone.
    """

    is_timed = True

    def __init__(self, tree: Node, scope: Scope, inside: Tensor, controls: Controls | None) -> None:
        try:
            pairs, rest = split(tree, {"dt(u)"}, lambda node: node.op == "name")
        except NotLinearError:
            pairs, rest = [], []
        capacity = factor_of(pairs, "dt(u)")
        if (
            not pairs
            or "lam" in tree.names
            or any(n == "u" or n.endswith("(u)") for n in capacity.names)
        ):
            raise InputError(
                "equation: with `time` it needs a term dt(u), whose coefficient depends on x and t "
                "alone, and no lam."
            )
        self.capacity = Formula(capacity, scope, "equation")
        super().__init__(total(rest), scope, inside, False, controls)
        self._has_even_rate &= not self.capacity.varies
        self.direction = int((self.factor * self.capacity.scalar(inside)).sign())

    def _pace_at(self, x: Tensor) -> Tensor:
        return 1 / (self.factor * self.capacity.scalar(x if self.capacity.varies else x[:1])).abs()

    def _paced(self, x: Tensor, generator: Generator) -> tuple[Generator, Tensor]:
        pace = self._pace_at(x)
        generator, dim, more = generator.scaled(pace), self.dim, x.shape[1] - self.dim
        value = generator.diffusion.value.nan_to_num(0)
        if value.ndim == 3:
            size = value.diagonal(dim1=1, dim2=2).amax(1, keepdim=True) + 1e-280
            jittered = x.new_ones(dim + more)
            jittered[self.moving : dim] = 0
            value = pad(value, (0, more, 0, more))
            value.diagonal(dim1=1, dim2=2).add_(JITTER / 100 * size * jittered)
        else:
            value = pad(Diffusion(value, dim).diagonal(), (0, 1)) if more else value
            value = value.clamp_min(0)
        drift = generator.drift
        if more:
            drift = pad(
                x.new_zeros(1, dim) if drift is None else drift, (0, 1), value=self.direction
            )
        return Generator(Diffusion(value, dim + more), drift), pace.expand(len(x))
