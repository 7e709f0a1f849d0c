"""The `device` setting."""

import os
import re

import torch

from martnet_cli.base.errors import InputError

GPU_MEMORY_SHARE = 1 / 32
"""One array of a large job may fill this share of a GPU's memory. The job holds several such."""


def working_bytes(device: torch.device) -> int:
    """The size of array that a GPU is given at once, or 0 for a CPU, which has its own sizes."""
    if device.type == "cpu":
        return 0
    return int(GPU_MEMORY_SHARE * torch.cuda.get_device_properties(device).total_memory)


def choose_device(name: str, is_large: bool = False) -> torch.device:
    """`auto` is a GPU only for a job that `is_large`, and only then is one looked for."""
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", name):
        raise InputError(f"device: '{name}' is not known. Use auto, cpu, cuda or cuda:N.")
    if name == "cpu" or (name == "auto" and not (is_large and torch.cuda.is_available())):
        return torch.device("cpu")
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    # Under torchrun, cuda:N is the first of the cards that this machine's ranks take in turn.
    index = int(name.partition(":")[2] or 0) + int(os.environ.get("LOCAL_RANK", "0"))
    if index >= count:
        raise InputError(
            f"device: {name} needs card {index}, and torch finds {count} CUDA device(s). Use "
            "device=cpu, or install a CUDA build of torch."
        )
    return torch.device("cuda", index)
