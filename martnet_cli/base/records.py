"""Dataclasses whose fields are tensors with a row for each item."""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")


def joined(parts: Sequence[Record]) -> Record:
    columns = zip(*(vars(own).values() for own in parts), strict=True)
    return type(parts[0])(*(torch.cat(column) for column in columns))


def selected(record: Record, rows: Tensor | slice) -> Record:
    return type(record)(*(column[rows] for column in vars(record).values()))
