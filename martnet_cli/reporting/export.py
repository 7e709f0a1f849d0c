"""Models that run without this package: float64 points (N, d) to values (N, outputs)."""

import io
import logging
import warnings
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn

from martnet_cli.base.atomic import replacing
from martnet_cli.base.errors import InputError, RunError
from martnet_cli.base.random import Random
from martnet_cli.geometry.region import Region
from martnet_cli.geometry.space_time import SpaceTime, with_time
from martnet_cli.networks.coverage import limit_of
from martnet_cli.networks.model import Model
from martnet_cli.reporting.for_onnx import ForOnnx
from martnet_cli.reporting.lines import window

log = logging.getLogger(__name__)
POINTS, TOLERANCE = 256, 1e-6
"""What was written has to give the run's values at so many points, to this share of the largest."""


def export_model(model: Model, file: Path) -> None:
    as_onnx = file.suffix == ".onnx"
    if as_onnx and not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError("ONNX export needs an extra: pip install 'martnet[onnx]'.")
    x, domain = _trial_points(model), model.domain
    columns = [*domain.coordinates.columns(), *["t"] * (domain.space is not domain)]
    wanted = model(x)  # a stored formula also works its constants out on its first call
    logging.getLogger("torch").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            content = serialised(model, x, as_onnx, columns)
            read = reader(content, as_onnx)
            found = read(x) if read else wanted
        except Exception as error:  # each library has its own, and they have no other in common
            other = " Try --format pt2." * as_onnx
            reason = str(error).strip().splitlines()[0]
            raise RunError(f"This model cannot be exported: {reason:.300}{other}") from None
    _compare(model, x, wanted, found)
    with replacing(file) as scratch:
        scratch.write_bytes(content)
    if domain.coordinates.named:
        log.info("Its input has the columns %s.", ", ".join(columns))
    if limit := limit_of(model):
        log.warning("%s `martnet predict` warns of such points, and the export cannot.", limit)


def serialised(model: nn.Module, x: Tensor, as_onnx: bool, columns: Sequence[str] = ()) -> bytes:
    """The names of the input's `columns` go with it, under that key."""
    listed = {"columns": ",".join(columns)}
    # Given a named size, torch 2.11 fails to prove that min(n, 20 n) = n, and refuses.
    shapes = ({0: torch.export.Dim.DYNAMIC},)
    module = ForOnnx(model) if as_onnx else model
    program = torch.export.export(module.eval(), (x[:3].clone(),), dynamic_shapes=shapes)
    if not as_onnx:
        torch.export.save(program, stream := io.BytesIO(), extra_files=listed)
        return stream.getvalue()
    # Its optimiser would take a term under 1e-8 for 0, and a factor within 1e-5 of 1 for 1.
    converted = torch.onnx.export(
        program,
        input_names=["x"],
        output_names=["u"],
        opset_version=20,
        verbose=False,
        optimize=False,
    )
    assert converted is not None
    converted.model.metadata_props.update(listed)
    return bytes(converted.model_proto.SerializeToString())


def reader(content: bytes, as_onnx: bool) -> Callable[[Tensor], Tensor] | None:
    if not as_onnx:
        return torch.export.load(io.BytesIO(content)).module()
    if not find_spec("onnxruntime"):
        log.warning("The file was not tried, which needs onnxruntime: pip install 'martnet[onnx]'.")
        return None
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3  # errors alone: it warns of each constant that it cannot fold
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    return lambda x: torch.from_numpy(session.run(None, {"x": x.numpy()})[0])


def _trial_points(model: Model) -> Tensor:
    """With time, some are at each end of it."""
    domain, random = model.domain, Random(model.domain.device, "export")
    if domain.space.kind == "space":
        center, half = window(model)
        x = center + half * (2 * random.uniform(POINTS, len(center)) - 1)
    else:
        x = Region(domain.space).uniform(POINTS, random)
    if not isinstance(domain, SpaceTime):
        return x
    share = (1.2 * random.uniform(POINTS) - 0.1).clamp(0, 1)
    return with_time(x, domain.given + (domain.far - domain.given) * share)


def _compare(model: Model, x: Tensor, wanted: Tensor, found: Tensor) -> None:
    known = wanted.isfinite()
    apart = torch.where(known, found - wanted, 0).abs().nan_to_num(torch.inf).amax(1)
    if apart.max() > TOLERANCE * wanted[known].abs().max():
        raise RunError(
            f"The exported model is off by {float(apart.max()):.1e} at "
            f"{model.domain.coordinates.show(x[apart.argmax()])}, so it was not written."
        )
