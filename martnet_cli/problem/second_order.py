"""A second-order term of an equation, and the diffusion and drift that it makes."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.base.errors import InputError
from martnet_cli.formulas.autodiff import divergence
from martnet_cli.formulas.formula import Formula
from martnet_cli.formulas.functions import aligned
from martnet_cli.formulas.operator import Diffusion, Generator, gradient_of


@dataclass(frozen=True)
class SecondOrderTerm:
    """outer * div(inner grad u), or outer * tr(inner hess u)."""

    outer: Formula
    inner: Formula
    is_matrix: bool
    divergence: bool

    def at(self, x: Tensor, factor: float, controls: Mapping[str, Tensor]) -> Generator:
        """The term times `factor`, as a generator."""
        outer = factor * self.outer.scalar(x if self.outer.varies else x[:1], controls)
        drift = None
        if self.divergence and self.inner.varies:
            with torch.enable_grad():
                tracked = x.detach().requires_grad_()
                inner = self._inner(tracked)
                drift = outer[:, None] * _divergence(inner, tracked, self.inner.scope.dim)
        else:
            inner = self._inner(x, controls)
        return Generator(Diffusion(_diffusion(outer, inner.detach()), self.inner.scope.dim), drift)

    def diffusion_divergence(self, x: Tensor, factor: float) -> Tensor:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return _divergence(
                _diffusion(factor * self.outer.scalar(x), self._inner(x)), x, x.shape[1]
            )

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


def _divergence(inner: Tensor, x: Tensor, dim: int) -> Tensor:
    """The vector whose entry j is the sum over i < dim of d K[i, j] / d x[i]."""
    if inner.ndim == 1 or not inner.requires_grad:
        return gradient_of(inner, x)[:, :dim]
    if inner.ndim == 2:
        return torch.stack([gradient_of(k, x)[:, i] for i, k in enumerate(inner.unbind(1))], 1)
    return divergence(pad(inner, (0, 0, 0, x.shape[1] - dim)), x, axis=1)
