"""Set-up takes no more memory than the job needs, and a long stage says that it goes on."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import yaml

from martnet_cli.base import progress
from tests.helpers import BALL, martnet, spec

ANGLES = np.linspace(0, 2 * np.pi, 500, endpoint=False)
STAR = (1 + 0.2 * np.cos(5 * ANGLES)) * [np.cos(ANGLES), np.sin(ANGLES)]
IN_SPACE = {"domain": {"shape": "space"}, "time": {"end": 1}, "region": {"point": 0.1}}
LARGE = {
    "dimension": spec(dim=10_000, equation="laplace(u) = -sum(cos(x))"),
    "polygon": spec(dim=2, domain={"shape": "polygon", "vertices": STAR.T.tolist()}),
    "chain": IN_SPACE | {
        "dim": 1000, "equation": "u_t + laplace(u) = dot(grad(u), grad(u))",
        "terminal": "log(1 + sum((x[1:] - x[:-1])^2))",
    },
    "controls": IN_SPACE | {
        "dim": 60, "controls": {"a": {"size": 60, "low": 0.25, "high": 0.75}},
        "equation": "u_t + sup(dot(a, diag(hessian(u)))) = abs(sum(x))", "terminal": "sin(mean(x))",
    },
}  # fmt: skip
CHECK = """
from pathlib import Path
from martnet_cli.cli.main import main
assert main(["check", "problem=large.yaml", "threads=1"]) == 0
print(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("name", LARGE)
def test_a_large_problem_is_checked_in_little_memory(name):
    Path("large.yaml").write_text(yaml.safe_dump(LARGE[name]))
    done = subprocess.run([sys.executable, "-c", CHECK], capture_output=True, text=True, check=True)
    assert int(done.stdout.split()[-1]) < 1_300_000  # kB


def test_too_many_balls_are_refused_before_the_table_is_read_to_its_end(capsys):
    Path("many.csv").write_text("x,y,z,radius\n" + "1,2,3,0.1\n" * 200_000 + "1,2,3,nan\n")
    domain = {"shape": "difference", "of": [BALL, {"shape": "balls", "file": "many.csv"}]}
    Path("many.yaml").write_text(yaml.safe_dump(spec(domain=domain)))
    status, _, errors = martnet(capsys, "check", "problem=many.yaml")
    assert (status, "MARTNET_MAX_BALLS" in errors) == (2, True)


def test_a_long_stage_is_told_of_until_it_ends(monkeypatch):
    said = []
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr(progress.log, "info", lambda text, *parts: said.append(text % parts))
    with progress.stage("waiting"):
        while len(said) < 2:
            time.sleep(0.01)
    time.sleep(0.1)
    count = len(said)
    time.sleep(0.1)
    assert (len(said), said[0].startswith("Still waiting, after")) == (count, True)
