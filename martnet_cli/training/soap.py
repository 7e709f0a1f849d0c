"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbasis of Shampoo's preconditioner.

Each side's moment is taken of the gradient whitened on the other side, as in KL-Shampoo (Lin et
al., arXiv:2509.03378). Otherwise a few stiff directions of one side would set the other's basis.

The networks here are so small that a step costs what its tensor operations cost to dispatch. This
version keeps the momentum in the rotated basis and does not derive from `torch.optim.Optimizer`,
whose first use imports the compiler stack.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

LONGEST_SIDE = 1024
"""A longer side of a matrix is not rotated, which keeps a step linear in the dimension."""
FADED = 0.36
STEEPEST = 1e8
"""One state beside a singular place can give a gradient whose whitened square overflows."""


class Soap:
    """Optimises matrices. Offers the part of torch's optimiser interface that training uses."""

    def __init__(
        self, parameters: Iterable[Tensor], betas: tuple[float, float], refresh: int
    ) -> None:
        self.parameters = list(parameters)
        self.param_groups: list[dict[str, Any]] = [{"lr": 0.0}]
        self.betas, self.refresh = betas, refresh
        self.count = 0
        self.slots: list[dict[str, Tensor]] = []
        for parameter in self.parameters:
            slot = {"mean": torch.zeros_like(parameter), "square": torch.zeros_like(parameter)}
            for side, size in zip(("left", "right"), parameter.shape, strict=True):
                if 1 < size <= LONGEST_SIDE:
                    slot[f"{side}_moment"] = parameter.new_zeros(size, size)
                    slot[side] = torch.eye(size, dtype=parameter.dtype, device=parameter.device)
            slot["row_weight"] = parameter.new_ones(len(parameter), 1)
            slot["column_weight"] = parameter.new_ones(1, parameter.shape[1])
            self.slots.append(slot)

    @torch.no_grad()
    def step(self) -> None:
        self.count += 1
        first, second = self.betas
        rate = self.param_groups[0]["lr"] * (1 - second**self.count) ** 0.5
        rate /= 1 - first**self.count
        # A gradient that would have faded from the moments by the next refresh is left out.
        remembered = self.count <= 8 or second ** (-self.count % self.refresh) > FADED
        for parameter, slot in zip(self.parameters, self.slots, strict=True):
            if parameter.grad is None:
                continue
            gradient = parameter.grad.clamp(-STEEPEST, STEEPEST)
            rotated = _into_basis(gradient, slot)
            slot["mean"].lerp_(rotated, 1 - first)
            slot["square"].mul_(second).addcmul_(rotated, rotated, value=1 - second)
            direction = slot["mean"] / slot["square"].sqrt().add_(1e-15)
            parameter.add_(_out_of_basis(direction, slot), alpha=-rate)
            if remembered:
                _update_moments(gradient, slot, second)
            if self.count % self.refresh == 0 or self.count in (1, 2, 4, 8):
                _refresh_basis(slot)

    def state_dict(self) -> dict[str, Any]:
        return {"count": self.count, "slots": self.slots}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.count = state["count"]
        for slot, saved in zip(self.slots, state["slots"], strict=True):
            for name, tensor in saved.items():
                slot[name].copy_(tensor)


def _into_basis(matrix: Tensor, slot: dict[str, Tensor]) -> Tensor:
    if "left" in slot:
        matrix = slot["left"].T @ matrix
    return matrix @ slot["right"] if "right" in slot else matrix


def _out_of_basis(matrix: Tensor, slot: dict[str, Tensor]) -> Tensor:
    if "left" in slot:
        matrix = slot["left"] @ matrix
    return matrix @ slot["right"].T if "right" in slot else matrix


def _update_moments(gradient: Tensor, slot: dict[str, Tensor], beta: float) -> None:
    if "left" in slot:
        turned = gradient @ slot["right"] if "right" in slot else gradient
        white = turned * slot["column_weight"]
        slot["left_moment"].addmm_(white, white.T, beta=beta, alpha=1 - beta)
    if "right" in slot:
        turned = slot["left"].T @ gradient if "left" in slot else gradient
        white = turned * slot["row_weight"]
        slot["right_moment"].addmm_(white.T, white, beta=beta, alpha=1 - beta)


def _refresh_basis(slot: dict[str, Tensor]) -> None:
    """One power iteration a side, carrying the running moments over to the new basis."""
    mean = _out_of_basis(slot["mean"], slot)
    for axis, side in enumerate(("left", "right")):
        if side not in slot:
            continue
        moment, basis = slot[f"{side}_moment"], slot[side]
        image = (moment / (moment.trace() + 1e-30)) @ basis + 1e-8 * basis
        order = (basis * image).sum(0).argsort(descending=True, stable=True)
        slot["square"] = slot["square"].index_select(axis, order)
        basis.copy_(torch.linalg.qr(image[:, order])[0])
    slot["mean"] = _into_basis(mean, slot)
    _refresh_weights(slot)


def _refresh_weights(slot: dict[str, Tensor]) -> None:
    """Scale rows and columns in turn, so that the mean squares become about equal."""
    square = slot["square"] / (slot["square"].max() + 1e-30) + 1e-24
    weight = square.new_ones(())
    for axis, name in [(1, "row_weight"), (0, "column_weight")] * 2:
        size = (square * weight).mean(axis, keepdim=True)
        weight = 1 / (size / size.max() + 1e-12)
        slot[name] = weight.sqrt()
