"""Parameters that are Python callables, which may or may not keep to autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.jets.autograd import gradient_of

Function = Callable[[Tensor], Tensor]
STEP = 3e-5
"""Of central differences, over the domain's half-widths. It suits second derivatives too."""
AGREEMENT = 1e-4


class UserFunction:
    """A callable, checked. If autograd gets its derivative wrong, differences take its place."""

    def __init__(self, function: Function, name: str, dim: int) -> None:
        """It is given the first `dim` columns of the points, on the CPU, so it may use NumPy."""
        self.function, self.name, self.dim = function, name, dim
        self.steps: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        if self.steps is None:
            return self._checked(x)
        result: Tensor = _ByDifferences.apply(x, self._checked, self.steps)  # type: ignore[no-untyped-call]
        return result

    def probe(self, x: Tensor, half: Tensor, direction: Tensor) -> None:
        """Compare the two along one direction. Going through NumPy loses all or part of it."""
        move = STEP * half * direction
        ahead, behind = (self._checked(x + sign * move).reshape(len(x), -1) for sign in (1, -1))
        weights = torch.linspace(1, 2, ahead.shape[1], device="cpu").to(x)
        expected = (ahead - behind).detach() @ weights / 2
        try:
            with torch.enable_grad():
                tracked = x.detach().requires_grad_()
                values = self._checked(tracked).reshape(len(x), -1) @ weights
                found = (gradient_of(values, tracked) * move).sum(1)
        except (RuntimeError, TypeError):  # such as from x.numpy()
            found = torch.full_like(expected, torch.inf)
        allowed = AGREEMENT * expected.nan_to_num(0).abs().max() + 1e-13 * ahead.abs().amax(1)
        if ((found - expected).abs() > allowed).any():
            self.steps = STEP * half

    def _checked(self, x: Tensor) -> Tensor:
        result = self.function(x[:, : self.dim].cpu())
        if not isinstance(result, Tensor) or result.shape[:1] != x.shape[:1]:
            raise InputError(
                f"parameters.{self.name}: a callable gets a torch tensor of shape (N, dim), and "
                "must return a tensor whose first axis has length N."
            )
        return result.to(x)


class _ByDifferences(torch.autograd.Function):
    """Its backward pass calls itself, so it has derivatives of any order."""

    @staticmethod
    def forward(context: Any, x: Tensor, function: Function, steps: Tensor) -> Tensor:
        context.save_for_backward(x)
        context.function, context.steps = function, steps
        return function(x.detach()).clone()

    @staticmethod
    def backward(context: Any, pull: Tensor) -> tuple[Tensor, None, None]:
        (x,), slopes = context.saved_tensors, []

        def at(points: Tensor) -> Tensor:
            return _ByDifferences.apply(points, context.function, context.steps)  # type: ignore[no-untyped-call]

        for move, step in zip(context.steps.diag(), context.steps, strict=True):
            ahead, behind = at(x + move), at(x - move)
            change = (ahead - behind) / 2
            if not change.isfinite().all():  # it has no value beyond the boundary
                one_sided = torch.where(ahead.isfinite(), ahead - at(x), at(x) - behind)
                change = torch.where(change.isfinite(), change, one_sided)
            slopes.append((pull * change).reshape(len(x), -1).sum(1) / step)
        return torch.stack(slopes, 1), None, None
