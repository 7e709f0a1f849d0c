"""A simulated GPU, on which a misplaced tensor fails as it would on a real one.

All the numbers stay in the CPU's memory. Tensors that the program has made on the CPU, or moved
there, carry a mark on their storage, and all others report the device `cuda:0`. An operation raises
where the two kinds mix, and so does handing a device tensor to NumPy. The device's random streams
differ from the CPU's, as CUDA's do.

It cannot see into backward passes, and knows nothing of the kernels that CUDA lacks.
"""

import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from martnet_cli.jets.jet import Jet

CPU, GPU = torch.device("cpu"), torch.device("cuda", 0)
NEED_ONE_DEVICE = {"cat", "stack", "hstack", "vstack", "column_stack", "searchsorted", "isin"}
"""Other operations accept a CPU tensor of no dimensions beside those of the device."""
MAY_MIX = {"copy_", "expand_as", "view_as", "reshape_as", "_has_compatible_shallow_copy_type"}
MAY_MIX |= {"grad", "backward", "new_tensor"}


class PlacementError(BaseException):
    """No `except RuntimeError` of the program's can hide it."""


def is_on_host(tensor):
    return getattr(tensor.untyped_storage(), "is_on_host", False)


def tensors_in(value):
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in tensors_in(item)]
    return []


def marked_as_host(value):
    for tensor in tensors_in(value):
        tensor.untyped_storage().is_on_host = True
    return value


class Generator(torch.Generator):
    def __new__(cls, device=CPU):
        return super().__new__(cls)

    def __init__(self, device=CPU):
        self.is_on_host = torch.device(device).type == "cpu"

    def manual_seed(self, seed):
        return super().manual_seed(seed if self.is_on_host else seed + 1)


class SimulatedGpu(TorchFunctionMode):
    """`calls` counts the operations on the device, by name."""

    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        if Jet in types:  # the operations of its rule are what runs on the device
            with self:
                return Jet.__torch_function__(function, types, args, kwargs)
        if name == "__get__":
            return self._attribute(function, args[0])
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, args, kwargs)
        given = tensors_in([*args, *kwargs.values()])
        if name in ("numpy", "__array__") and not is_on_host(args[0]):
            raise PlacementError("NumPy was given a tensor on the device.")
        self._check_mixing(name, args, given)
        on_host = all(map(is_on_host, given[:1] if name in MAY_MIX else given))
        if kwargs.get("device") is not None:
            on_host, kwargs["device"] = torch.device(kwargs["device"]).type == "cpu", CPU
        if getattr(kwargs.get("generator"), "is_on_host", on_host) != on_host:
            raise PlacementError(f"{name} was given another device's generator.")
        result = function(*args, **kwargs)
        if name == "as_tensor" and given and is_on_host(given[0]) != on_host:
            result = result.clone()
        if on_host:
            return marked_as_host(result)
        self.calls[name] += 1
        return result

    def _attribute(self, getter, tensor):
        on_host = is_on_host(tensor)
        placement = {"device": CPU if on_host else GPU, "is_cpu": on_host, "is_cuda": not on_host}
        name = getattr(getter.__self__, "__name__", "")
        if name in placement:
            return placement[name]
        return marked_as_host(getter(tensor)) if on_host else getter(tensor)

    def _moved(self, name, args, kwargs):
        tensor, copy = args[0], kwargs.pop("copy", False)
        on_host, dtype = name == "cpu" or (name == "to" and is_on_host(tensor)), tensor.dtype
        for target in [*args[1:], *kwargs.values()]:
            if isinstance(target, Tensor):
                on_host, dtype = is_on_host(target), target.dtype
            elif isinstance(target, torch.dtype):
                dtype = target
            elif isinstance(target, torch.device | str):
                on_host = torch.device(target).type == "cpu"
        result = tensor.to(dtype, copy=copy or on_host != is_on_host(tensor))
        return marked_as_host(result) if on_host else result

    def _check_mixing(self, name, args, given):
        if name in MAY_MIX:
            return
        if name in ("__getitem__", "__setitem__") and not is_on_host(args[0]):
            # Indices may come from the CPU, and so may the values for a slice.
            given = [args[0], *tensors_in(args[2:])] if tensors_in(args[1]) else []
        hosts = [tensor for tensor in given if is_on_host(tensor)]
        is_in_place = name.endswith("_") and not name.endswith("__")
        if 0 < len(hosts) < len(given) and (
            name in NEED_ONE_DEVICE
            or any(tensor.ndim for tensor in hosts)
            or (is_in_place and is_on_host(given[0]))
        ):
            raise PlacementError(f"{name} was given tensors on both the CPU and the device.")


def forget_placed_tensors():
    """Empty martnet's caches, and mark its constants, which were made before anything watched."""
    for name, module in list(sys.modules.items()):
        for value in vars(module).values() if name.startswith("martnet_cli") else []:
            marked_as_host(value)
            if hasattr(value, "cache_clear"):
                value.cache_clear()


@contextmanager
def simulated_gpu():
    """Within it, torch finds one CUDA card of 80 GB."""

    def on_host(make):
        return lambda *args, **kwargs: marked_as_host(make(*args, **kwargs))

    replaced = {
        "torch.cuda.is_available": lambda: True,
        "torch.cuda.device_count": lambda: 1,
        "torch.cuda.get_device_properties": lambda _: SimpleNamespace(total_memory=80e9),
        "torch.cuda.is_current_stream_capturing": lambda: False,
        "torch.Generator": Generator,
        "torch.from_numpy": on_host(torch.from_numpy),
        "torch.frombuffer": on_host(torch.frombuffer),
    }
    forget_placed_tensors()
    with ExitStack() as stack:
        stack.callback(forget_placed_tensors)
        for target, replacement in replaced.items():
            stack.enter_context(patch(target, replacement))
        yield stack.enter_context(SimulatedGpu())
