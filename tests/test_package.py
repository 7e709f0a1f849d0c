import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest

from tests.helpers import ROOT, TINY, summary

LAYERS = [
    "base", "reading", "jets", "geometry", "formulas", "problem", "migrations", "paths",
    "networks", "structure", "estimate", "methods", "evaluation", "training", "reporting",
    "refining", "fitting", "cli",
]  # fmt: skip


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_above_it(layer):
    text = "".join(file.read_text() for file in (ROOT / "martnet_cli" / layer).rglob("*.py"))
    assert set(re.findall(r"from martnet_cli\.(\w+)", text)) <= set(
        LAYERS[: LAYERS.index(layer) + 1]
    )
    assert layer == "cli" or not re.search(r"(from|import) (hydra|omegaconf)", text)


def test_no_method_imports_another():
    for folder in (ROOT / "martnet_cli" / "methods").glob("[a-z]*/"):
        text = "".join(file.read_text() for file in folder.glob("*.py"))
        assert set(re.findall(r"methods\.(\w+)", text)) <= {"common", "method", folder.name}


def test_every_folder_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    for file in (ROOT / "martnet_cli").rglob("__init__.py"):
        assert ".".join(file.parent.relative_to(ROOT).parts) in listed


@pytest.mark.slow
def test_a_wheel_runs_from_any_folder():
    unwanted = shutil.ignore_patterns(".*", "outputs", "build", "*.egg-info")
    shutil.copytree(ROOT, "source", ignore=unwanted)
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "--no-deps", "--target=site", "./source"],
        check=True,
    )
    shutil.rmtree("source")
    # -S keeps the editable install of the working copy from being found.
    environment = {"PYTHONPATH": f"{Path('site').absolute()}:{sysconfig.get_path('purelib')}"}
    for words in (
        ["check", "problem=rotated20d"],
        ["train", "experiment=paper_pbe20d", "--cfg", "job"],
    ):
        subprocess.run(
            [sys.executable, "-S", "site/bin/martnet", *words], env=environment, check=True
        )


@pytest.mark.slow
def test_a_checkout_runs_without_being_installed():
    # -S leaves out the editable install, and the links leave out its metadata.
    Path("site").mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "martnet" not in entry.name:
            Path("site", entry.name).symlink_to(entry)
    for folder in ("martnet_cli", "conf", "experiments"):
        shutil.copytree(ROOT / folder, folder)
    words = ["experiment=paper_pbe20d", *TINY, "trainer.steps=1", "hydra.run.dir=run", "device=cpu"]
    command = [sys.executable, "-S", "-m", "martnet_cli", "train", *words]
    subprocess.run(command, env={"PYTHONPATH": "site"}, check=True)
    assert summary("run")["versions"]["martnet"] == version("martnet")
