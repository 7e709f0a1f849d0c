import csv
import os
import re
import signal
import statistics
import subprocess
import time
from pathlib import Path

import pytest

from martnet_cli.cli import jobs
from tests.helpers import COMMAND, TINY, martnet, shell, summary

WORDS = ["problem=sine2d", *TINY, "trainer.steps=2", "hydra.sweep.dir=sweep"]


@pytest.mark.slow
def test_a_sweep_outlives_a_failure_shares_paths_and_is_tabulated(capsys, monkeypatch):
    returned, run_in_sweep = [], jobs.run_in_sweep
    monkeypatch.setattr(jobs, "run_in_sweep", lambda *args: returned.append(run_in_sweep(*args)))
    equations = "problem.equation=laplace(u) = q,laplace(u) = max(x[0], 0)"
    status, output, _ = martnet(capsys, "train", *WORDS, equations, "-m", "seed=0,1")
    assert (status, "2 finished and 2 failed" in output) == (1, True)
    errors = [summary(f"sweep/{job}")["errors"]["rel_l2"] for job in (2, 3)]
    assert returned == [float("inf"), float("inf"), *errors]
    assert len(list(Path("sweep").rglob("*.h5"))) == 1

    status, output, _ = martnet(capsys, "report", "sweep")
    rows = list(csv.DictReader(Path("sweep/report.csv").read_text().splitlines()))
    assert [(row["runs"], row["failed"]) for row in rows] == [("2", "2"), ("2", "0")]
    assert float(rows[1]["error"]) == statistics.median(errors)
    assert "max(x[0], 0)" in output
    assert Path("sweep/report.png").exists()
    assert martnet(capsys, "train", "-m", *WORDS)[0] == 2


@pytest.mark.slow
def test_joblib_jobs_divide_the_cores():
    environment = {key: value for key, value in os.environ.items() if key != "OMP_NUM_THREADS"}
    Path("mine.yaml").write_text(
        "dim: 2\ndomain: {shape: ball, radius: 1}\nequation: laplace(u) = 1\nboundary: u = 0"
    )
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    done = shell(
        "train", *WORDS[1:], "problem=mine.yaml", "seed=0,1", *launcher, "-m", env=environment
    )
    assert done.returncode == 0, done.stderr
    assert all(summary(f"sweep/{job}")["threads"] <= max(1, os.cpu_count() // 2) for job in (0, 1))
    assert len(list(Path("sweep").rglob("*.h5"))) == 1


@pytest.mark.slow
def test_a_requeued_submitit_job_resumes():
    psutil = pytest.importorskip("psutil")
    words = ["hydra/launcher=submitit_local", "trainer.steps=1500", "trainer.checkpoint_every=9999"]
    process = subprocess.Popen(
        [*COMMAND, "train", "-m", *WORDS, *words], stderr=subprocess.PIPE, text=True
    )
    deadline = time.monotonic() + 90
    while not any(Path("sweep/0/checkpoints").glob("step-*")):
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)
    time.sleep(0.3)  # past step 0, whose checkpoint is the only one that is due
    # What Slurm sends to a job that is about to be preempted.
    (job,) = (
        p
        for p in psutil.Process(process.pid).children(True)
        if "submitit.core._submit" in p.cmdline()
    )
    job.send_signal(signal.SIGTERM)
    job.send_signal(signal.SIGUSR2)
    assert process.wait(120) == 0, process.stderr.read()
    assert summary("sweep/0")["steps"] == 1500
    assert re.search("Resuming from step [1-9]", Path("sweep/0/train.log").read_text())
