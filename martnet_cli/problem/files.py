"""Finding and reading problem files. Light to import, so that help stays instant."""

from pathlib import Path
from typing import Any

from martnet_cli.base.errors import InputError, check_keys, suggest
from martnet_cli.base.package_data import CONF
from martnet_cli.reading.text import existing_file
from martnet_cli.reading.yaml_file import read_yaml

KEYS = (
    "dim", "domain", "parameters", "equation", "boundary", "exact", "eigenpairs",
    "exact_eigenvalues", "manufactured", "normalize", "time", "initial", "terminal", "obstacle",
    "region", "coordinates", "controls",
)  # fmt: skip
BUILT_IN_FOLDER = CONF / "problem"


def built_ins() -> list[str]:
    return sorted(file.stem for file in BUILT_IN_FOLDER.glob("*.yaml"))


def locate(name: str | Path) -> Path:
    """A built-in's file, or the user's. A bare name is never taken for a file of that name."""
    text = str(name)
    if text in built_ins():
        return BUILT_IN_FOLDER / f"{text}.yaml"
    if "/" in text or "\\" in text or "." in text or Path(text).is_file():
        return existing_file(text, "problem")
    near = [f"{text}{suffix}" for suffix in (".yaml", ".yml") if Path(text + suffix).is_file()]
    raise InputError(
        f"problem: there is no built-in '{text}'. {suggest(text, near or built_ins())} "
        "For a file, give its path with the extension."
    )


def read_problem(file: Path) -> dict[str, Any]:
    """The file's content, with the paths of its data files made absolute."""
    spec = dict(check_keys(read_yaml(file), KEYS, str(file)))
    return anchored(spec, file.absolute().parent)


def anchored(spec: dict[str, Any], folder: Path) -> dict[str, Any]:
    def anchor(given: Any) -> Any:
        if isinstance(given, dict) and isinstance(given.get("file"), str | Path):
            return given | {"file": str(folder / Path(given["file"]).expanduser())}
        if isinstance(given, dict) and isinstance(given.get("of"), list):
            return given | {"of": [anchor(own) for own in given["of"]]}
        return given

    spec = spec | {key: anchor(spec[key]) for key in ("domain", "region") if key in spec}
    if not isinstance(spec.get("parameters"), dict):
        return spec
    return spec | {"parameters": {k: anchor(v) for k, v in spec["parameters"].items()}}
