"""A second-order term of an equation, and the diffusion and drift that it makes."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.base.errors import InputError
from martnet_cli.formulas.formula import Formula
from martnet_cli.formulas.functions import aligned
from martnet_cli.jets.autograd import divergence, gradient_of
from martnet_cli.jets.generator import Diffusion, Generator


@dataclass(frozen=True)
class SecondOrderTerm:
    """outer * div(inner grad u), or outer * tr(inner hess u)."""

    outer: Formula
    inner: Formula
    is_matrix: bool
    divergence: bool

    @property
    def _moving(self) -> int:
        return self.inner.scope.coordinates.moving

    def at(self, x: Tensor, factor: float, controls: Mapping[str, Tensor]) -> Generator:
        """The term times `factor`, as a generator."""
        outer = factor * self.outer.scalar(x if self.outer.varies else x[:1], controls)
        drift = None
        if self.divergence and self.inner.varies:
            with torch.enable_grad():
                tracked = x.detach().requires_grad_()
                inner = self._inner(tracked)
                drift = outer[:, None] * _divergence(
                    inner, tracked, self.inner.scope.dim, self._moving
                )
        else:
            inner = self._inner(x, controls)
        return Generator(Diffusion(_diffusion(outer, inner.detach()), self.inner.scope.dim), drift)

    def diffusion_divergence(self, x: Tensor, factor: float) -> Tensor:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            diffusion = _diffusion(factor * self.outer.scalar(x), self._inner(x))
            return _divergence(diffusion, x, x.shape[1], self._moving)

    def conormal(self, x: Tensor, normal: Tensor, middle: Tensor) -> Tensor:
        inner = self._inner(x if self.divergence else middle)
        turned = Diffusion(inner.mT if self.is_matrix else inner, normal.shape[1]).times(normal)
        return self.outer.scalar(middle)[:, None] * turned

    def _inner(self, x: Tensor, controls: Mapping[str, Tensor] = {}) -> Tensor:
        inner, dim = self.inner(x, controls), self.inner.scope.dim
        if inner.shape[1:] not in ([(dim, dim)] if self.is_matrix else [(), (dim,)]):
            raise InputError(
                f"equation: a second-order coefficient has shape {tuple(inner.shape[1:])}. Use a "
                f"number or a vector of {dim} with *, or a {dim} by {dim} matrix with @."
            )
        return inner


def _diffusion(outer: Tensor, inner: Tensor) -> Tensor:
    return torch.mul(*aligned(2 * outer, (inner + inner.mT) / 2 if inner.ndim == 3 else inner))


def _divergence(inner: Tensor, x: Tensor, dim: int, moving: int) -> Tensor:
    """The vector whose entry j < dim is the sum over i < moving of d K[i, j] / d x[i]."""
    if inner.ndim == 1 or not inner.requires_grad:
        return gradient_of(inner, x)[:, :dim]
    if inner.ndim == 2:
        slopes = [gradient_of(inner[:, i], x)[:, i] for i in range(moving)]
        return pad(torch.stack(slopes, 1), (0, inner.shape[1] - moving))
    return divergence(pad(inner, (0, 0, 0, x.shape[1] - inner.shape[1])), x, axis=1, count=moving)
