"""Where the configs are. A wheel holds them inside the package, and a checkout beside it."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_HOLDER = _PACKAGE if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent
CONF, EXPERIMENTS = _HOLDER / "conf", _HOLDER / "experiments"
