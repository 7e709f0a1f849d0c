"""From Hydra's config to typed settings. Nothing below this sees a `DictConfig`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from martnet_cli.base.atomic import write_text
from martnet_cli.base.errors import InputError, suggest
from martnet_cli.base.package_data import CONF
from martnet_cli.base.settings import Settings, read_settings
from martnet_cli.cli.choices import group_options, setting_keys
from martnet_cli.cli.overrides import Arguments, read_arguments, register_problem
from martnet_cli.problem.files import BUILT_IN_FOLDER, anchored


@dataclass(frozen=True)
class Job:
    """One composed configuration. Reading `settings` or `problem` validates it."""

    config: DictConfig
    hydra: DictConfig
    folder: Path

    @property
    def name(self) -> str:
        return str(self.hydra.runtime.choices.problem)

    @property
    def settings(self) -> Settings:
        return read_settings(
            self._resolved([k for k in self.config if k not in ("problem", "published", "hydra")])
        )

    @property
    def problem(self) -> dict[str, Any]:
        return anchored(self._resolved(["problem"])["problem"], BUILT_IN_FOLDER)

    def save_config(self, folder: Path) -> None:
        """For people to read. martnet itself goes by run.json. Another application's stays."""
        earlier = folder / ".hydra" / "config.yaml"
        if earlier.is_file() and b"\npublished:" not in b"\n" + earlier.read_bytes():
            return
        own = OmegaConf.masked_copy(
            self.config, [str(key) for key in self.config if key != "hydra"]
        )
        parts = {
            "config": own,
            "hydra": {"hydra": self.hydra},
            "overrides": self.hydra.overrides.task,
        }
        for name, content in parts.items():
            write_text(folder / ".hydra" / f"{name}.yaml", OmegaConf.to_yaml(content))

    def _resolved(self, keys: list[Any]) -> dict[str, Any]:
        with explained(Arguments()):
            values = {key: self.config[key] for key in keys}
            return {
                key: OmegaConf.to_container(v, resolve=True, throw_on_missing=True)
                if OmegaConf.is_config(v)
                else v
                for key, v in values.items()
            }


def compose_job(words: list[str], own_problem: bool = False) -> Job:
    """Compose without running. With `own_problem` the caller has the problem, and the job none."""
    arguments = read_arguments(words)
    if arguments.flags:
        raise InputError(f"{arguments.flags[0]} belongs to `martnet train` alone. Remove it.")
    if own_problem:
        arguments.overrides.insert(0, f"problem={register_problem('python', {})}")
    with explained(arguments):
        config = _compose(arguments.overrides)
        return Job(config, config.hydra, Path(config.hydra.run.dir))


def _compose(overrides: list[str]) -> DictConfig:
    outer = GlobalHydra.instance().hydra  # the caller may be a Hydra application itself
    GlobalHydra.instance().clear()
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            return compose("config", overrides, return_hydra_config=True)
    finally:
        GlobalHydra.instance().hydra = outer


@contextmanager
def explained(arguments: Arguments) -> Iterator[None]:
    """Hydra's and OmegaConf's errors as `InputError`, with the nearest match where there is one."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explain(error, arguments)) from None


def _explain(error: Exception, arguments: Arguments) -> str:
    text = str(error).strip()
    if isinstance(error.__cause__ or error.__context__, RecursionError) or "RecursionError" in text:
        raise RecursionError
    if "You must specify 'problem'" in text:
        names = ", ".join(group_options()["problem"])
        return f"problem: choose one, as in problem=pbe20d or problem=mine.yaml. Built in: {names}."
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher" and name.startswith(("joblib", "submitit")):
            return f"{group}: {name} needs an extra: pip install 'martnet[{name.split('_')[0]}]'."
        if (method := arguments.value("method")) == name and method not in group_options()[
            "method"
        ]:
            group = "method"
        hint = suggest(name, group_options().get(group, error.options or []))
        return f"{group}: there is no '{name}'. {hint}"
    if isinstance(error, OverrideParseException):
        return f"cannot read '{error.override}'. Write key=value, and a list as [a,b]."
    if "Ambiguous value" in text:
        return f"{text.splitlines()[0]}: that is a sweep. Add -m, or write a list as [a,b]."
    if found := re.search(r"Could not override '([^']+)'", text):
        return _unknown_key(found[1], arguments)
    return text.splitlines()[0]


def _unknown_key(key: str, arguments: Arguments) -> str:
    known = [*group_options(), *setting_keys()]
    if key in known:
        return f"{key}: the chosen method has no such setting. `--cfg job` lists those it has."
    if not key.startswith("problem."):
        return f"{key}: there is no such setting. {suggest(key, known)}"
    chosen = [
        word.split(",")[0]
        for word in arguments.overrides
        if word.startswith(("problem=", "experiment="))
    ]
    parent = OmegaConf.select(_compose(chosen), key.rpartition(".")[0])
    names = [str(name) for name in parent] if isinstance(parent, DictConfig) else []
    hint = suggest(key.rpartition(".")[2], names)
    return f"{key}: the problem has no such key. {hint} To add it, write +{key}=..."
