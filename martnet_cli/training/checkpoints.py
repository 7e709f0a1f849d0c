"""Checkpoints: safetensors files, which hold arrays and JSON, and nothing that could be run."""

import hashlib
import json
import logging
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from martnet_cli.base.atomic import replacing
from martnet_cli.base.errors import InputError, NewerFormatError, check_version
from martnet_cli.migrations.checkpoints import upgraded_checkpoint

log = logging.getLogger(__name__)
FORMAT_VERSION = 13
KEPT = 3


def _pack(value: Any, tensors: dict[str, Tensor]) -> Any:
    """Plain data, with each tensor replaced by its name in `tensors`."""
    if isinstance(value, Tensor):
        name = str(len(tensors))
        tensors[name] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
        return {"tensor": name}
    if isinstance(value, dict):
        return {"items": [[key, _pack(item, tensors)] for key, item in value.items()]}
    return [_pack(item, tensors) for item in value] if isinstance(value, list | tuple) else value


def _unpack(value: Any, tensors: dict[str, Tensor], device: torch.device) -> Any:
    if isinstance(value, dict) and "tensor" in value:
        return tensors[value["tensor"]].to(device, copy=True)
    if isinstance(value, dict):
        return {key: _unpack(item, tensors, device) for key, item in value["items"]}
    return [_unpack(item, tensors, device) for item in value] if isinstance(value, list) else value


def _checksum(version: str, layout: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(f"{version}\n{layout}".encode())
    for name in sorted(tensors):
        array = tensors[name].numpy()
        digest.update(f"\n{name} {array.dtype} {list(array.shape)}\n".encode() + array.tobytes())
    return digest.hexdigest()


def write_checkpoint(file: Path, state: dict[str, Any]) -> None:
    tensors: dict[str, Tensor] = {}
    version, layout = str(FORMAT_VERSION), json.dumps(_pack(state, tensors))
    header = {
        "format_version": version,
        "state": layout,
        "sha256": _checksum(version, layout, tensors),
    }
    with replacing(file) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, header))


def read_checkpoint(file: Path, device: torch.device) -> dict[str, Any]:
    """Only what was read and is wrong counts as damage. A disk's fault may pass, and is raised."""
    content = file.read_bytes()
    try:
        length = int.from_bytes(content[:8], "little")
        header = json.loads(content[8 : 8 + length])["__metadata__"]
        check_version(int(header["format_version"]), FORMAT_VERSION, file)
        with torch.device("cpu"):
            tensors = safetensors.torch.load(content)
        if _checksum(header["format_version"], header["state"], tensors) != header["sha256"]:
            raise ValueError("its checksum is wrong")
        state = dict(_unpack(json.loads(header["state"]), tensors, device))
        return upgraded_checkpoint(state, int(header["format_version"]))
    except NewerFormatError:
        raise
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"The checkpoint {file} is damaged ({error}).") from None


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def files(self) -> list[Path]:
        """Oldest first."""
        return sorted(self.folder.glob("step-*.safetensors"), key=lambda f: (len(f.name), f.name))

    def save(self, state: dict[str, Any]) -> None:
        file = self.folder / f"step-{state['step']:08d}.safetensors"
        write_checkpoint(file, state)
        files = self.files()
        newest = files.index(file)
        # Any later file is one that was found damaged when the run went back to this step.
        for stale in files[: max(0, newest + 1 - KEPT)] + files[newest + 1 :]:
            stale.unlink()

    def latest(self, device: torch.device) -> dict[str, Any] | None:
        """The newest whole checkpoint."""
        for file in reversed(self.files()):
            try:
                return read_checkpoint(file, device)
            except NewerFormatError:
                raise
            except InputError as error:
                log.warning("%s Falling back to the one before it.", error)
        return None
