import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.helpers import ROOT

LAYERS = "base geometry problem paths networks methods evaluation training reporting cli".split()  # noqa: SIM905


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_above_it(layer):
    text = "".join(file.read_text() for file in (ROOT / "martnet_cli" / layer).glob("*.py"))
    assert set(re.findall(r"from martnet_cli\.(\w+)", text)) <= set(
        LAYERS[: LAYERS.index(layer) + 1]
    )
    assert layer == "cli" or not re.search(r"(from|import) (hydra|omegaconf)", text)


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
