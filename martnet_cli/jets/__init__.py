"""The generator applied to any function that is written in torch, in one forward pass.

Importing the two modules of rules registers them with `Jet`.
"""

from martnet_cli.jets import arrays, entrywise

__all__ = ["arrays", "entrywise"]
