"""The config groups, options and keys that exist, for help, completion and suggestions."""

import re

from martnet_cli.base.package_data import CONF, EXPERIMENTS

GROUPS = ("problem", "method", "network", "sampler", "loss", "optimizer", "trainer")


def group_options() -> dict[str, list[str]]:
    folders = {group: CONF / group for group in GROUPS} | {"experiment": EXPERIMENTS}
    return {
        group: sorted(file.stem for file in folder.glob("*.yaml"))
        for group, folder in folders.items()
    }


def setting_keys() -> list[str]:
    keys = {"seed", "device", "threads", "hydra.run.dir", "hydra.sweep.dir", "hydra/launcher"}
    for group in GROUPS:
        for file in (CONF / group).glob("*.yaml"):
            names = re.findall(r"(?m)^(\w+):", file.read_text("utf-8"))
            keys.update(f"{group}.{name}" for name in names if name != "defaults")
    return sorted(keys)
