"""Models that run without this package: float64 points (N, d) to values (N, outputs)."""

import logging
import re
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from martnet_cli.base.atomic import replacing
from martnet_cli.base.errors import InputError
from martnet_cli.networks.model import Model


def _single_precision_steps() -> dict[Any, Any]:
    """ONNX Runtime lacks these functions in float64."""
    from onnx import TensorProto
    from onnxscript import opset20

    op: Any = opset20

    def gelu(z: Any, approximate: str = "none") -> Any:
        single = op.Gelu(op.Cast(z, to=TensorProto.FLOAT), approximate=approximate)
        return op.Cast(single, to=TensorProto.DOUBLE)

    def atan(z: Any) -> Any:
        return op.Cast(op.Atan(op.Cast(z, to=TensorProto.FLOAT)), to=TensorProto.DOUBLE)

    def erf(z: Any) -> Any:
        return op.Cast(op.Erf(op.Cast(z, to=TensorProto.FLOAT)), to=TensorProto.DOUBLE)

    aten = torch.ops.aten
    return {aten.gelu.default: gelu, aten.atan.default: atan, aten.erf.default: erf}


class _ExactNumbers(TorchFunctionMode):
    """Turns Python's floats into float64 tensors, since the exporter would round them to
    float32."""

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if re.fullmatch(r"(__r?)?(add|sub|mul|div|truediv|pow)(__)?", function.__name__):
            args = [
                torch.tensor(arg, dtype=torch.float64, device="cpu") if _rounds(arg) else arg
                for arg in args
            ]
        return function(*args, **kwargs or {})


def _rounds(value: Any) -> bool:
    return isinstance(value, float) and float(np.float32(value)) != value


class _ForOnnx(nn.Module):
    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor) -> Any:
        with _ExactNumbers():
            return self.model(x)


def export_model(model: Model, file: Path) -> None:
    as_onnx = file.suffix == ".onnx"
    if as_onnx and not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError("ONNX export needs an extra: pip install 'martnet[onnx]'.")
    example = (model.domain.center.repeat(3, 1),)
    model(*example)  # a stored formula works its constants out on its first call
    shapes = ({0: torch.export.Dim("points")},)
    logging.getLogger("torch").setLevel(logging.ERROR)
    with warnings.catch_warnings(), replacing(file) as scratch:
        warnings.simplefilter("ignore")
        program = torch.export.export(
            (_ForOnnx(model) if as_onnx else model).eval(), example, dynamic_shapes=shapes
        )
        if as_onnx:
            converted = torch.onnx.export(
                program,
                input_names=["x"],
                output_names=["u"],
                custom_translation_table=_single_precision_steps(),
                opset_version=20,
                verbose=False,
            )
            assert converted is not None
            scratch.write_bytes(converted.model_proto.SerializeToString())
        else:
            with scratch.open("wb") as stream:
                torch.export.save(program, stream)
