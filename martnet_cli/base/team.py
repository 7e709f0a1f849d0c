"""The processes of one run. Without torchrun there is one, and every call here is a no-op."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from martnet_cli.base.errors import InputError, RunError

T = TypeVar("T")
_CPU = torch.device("cpu")


def _moved(value: Any, device: torch.device) -> Any:
    """A pickled tensor keeps its device, so all travel on the CPU, or they would fill one card."""
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, dict):
        return {key: _moved(item, device) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_moved(item, device) for item in value)
    return value


@dataclass(frozen=True)
class Team:
    rank: int = 0
    size: int = 1
    device: torch.device = _CPU

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def mean(self, value: Tensor) -> Tensor:
        if self.size == 1:
            return value
        value = value.detach() / self.size
        dist.all_reduce(value)
        return value

    def average_gradients(self, parameters: list[Tensor]) -> None:
        if self.size == 1 or not parameters:
            return
        own = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
        shared = self.mean(torch.cat([gradient.flatten() for gradient in own]))
        for parameter, part in zip(parameters, shared.split([g.numel() for g in own]), strict=True):
            parameter.grad = part.view_as(parameter).to(parameter.dtype)

    def gather(self, value: T) -> list[T]:
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, _moved(value, _CPU))
        return list(_moved(values, self.device))

    def largest(self, flags: list[float], device: torch.device) -> list[float]:
        if self.size == 1:
            return flags
        shared = torch.tensor(flags, dtype=torch.float64, device=device)
        dist.all_reduce(shared, dist.ReduceOp.MAX)
        return shared.tolist()

    def from_leader(self, work: Callable[[], T]) -> T:
        """Rank 0 does the work, and every rank gets its result or its refusal."""
        if self.size == 1:
            return work()
        outcome: list[Any] = [None, None]
        if self.leads:
            try:
                outcome[0] = _moved(work(), _CPU)
            except (InputError, RunError) as error:
                outcome[1] = error
        dist.broadcast_object_list(outcome)
        if outcome[1] is not None:
            raise outcome[1]
        result: T = _moved(outcome[0], self.device)
        return result


@contextmanager
def joined(device: torch.device) -> Iterator[Team]:
    """Join the process group that torchrun describes in the environment, if there is one."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "MASTER_ADDR" not in os.environ:
        yield Team()
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Team(dist.get_rank(), dist.get_world_size(), device)
    finally:
        dist.destroy_process_group()
