"""martnet from Python. Only the names in `__all__` are public; docs/python.md describes them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from martnet_cli.base.errors import InputError, RunError

if TYPE_CHECKING:
    from martnet_cli.api import Solution, load, solve
    from martnet_cli.fitting.fit import Fit

__version__ = "0.1.0"
__all__ = ["Fit", "InputError", "RunError", "Solution", "load", "solve"]


def __getattr__(name: str) -> Any:
    """torch is imported on first use, so that the command's help is instant."""
    if name not in __all__:
        raise AttributeError(f"module 'martnet_cli' has no attribute '{name}'")
    return getattr(import_module("martnet_cli.api"), name)
