"""The `device` setting."""

import os
import re

import torch

from martnet_cli.base.errors import InputError


def choose_device(name: str) -> torch.device:
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", name):
        raise InputError(f"device: '{name}' is not known. Use auto, cpu, cuda or cuda:N.")
    count = 0 if name == "cpu" else torch.cuda.device_count()
    if name == "cpu" or (name == "auto" and not count):
        return torch.device("cpu")
    index = int(name.partition(":")[2] or os.environ.get("LOCAL_RANK", "0"))
    if index >= count:
        raise InputError(
            f"device: {name} was asked for, and torch finds {count} CUDA device(s). Use "
            "device=cpu, or install a CUDA build of torch."
        )
    return torch.device("cuda", index)
