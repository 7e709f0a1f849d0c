import csv
import os
import re
import signal
import statistics
import subprocess
import time
from pathlib import Path

import pytest

from martnet_cli import solve
from martnet_cli.cli import jobs
from tests.helpers import COMMAND, TINY, martnet, shell, spec, summary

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
    while len(list(Path("sweep/0/checkpoints").glob("step-*"))) < 2:  # it saves, and goes on
        assert time.monotonic() < deadline
        time.sleep(0.01)
    assert not Path("sweep/0/checkpoints/step-00001500.safetensors").exists()
    job.send_signal(signal.SIGUSR2)
    assert process.wait(120) == 0, process.stderr.read()
    assert summary("sweep/0")["steps"] == 1500
    assert re.search("Resuming from step [1-9]", Path("sweep/0/train.log").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_each_of_joblibs_runs(number):
    """Ctrl-C goes to the whole group, and so to the idle worker too."""
    words = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=3", "seed=0,1", "trainer.steps=99999"]
    words.append("method.head_solve=false")  # a signal abandons a slow solve, with the last steps
    process = subprocess.Popen(
        [*COMMAND, "train", "-m", *WORDS, *words, "trainer.checkpoint_every=99999"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    files, deadline = [Path(f"sweep/{job}/metrics.csv") for job in (0, 1)], time.monotonic() + 120
    while not all(file.exists() and file.read_text().count("\n") > 2 for file in files):
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.05)
    (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 128 + number
    for job in (0, 1):
        found = summary(f"sweep/{job}")
        assert (found["status"], found["steps"] >= 100) == ("interrupted", True)
        assert Path(f"sweep/{job}/checkpoints/step-{found['steps']:08d}.safetensors").exists()


@pytest.mark.parametrize("values", ["seed=0,1", "trainer.steps=-1,2"])
def test_jobs_that_share_a_folder_are_counted(values, capsys):
    status, output, _ = martnet(capsys, "train", "-m", *WORDS, values, "hydra.sweep.subdir=same")
    assert (status, "1 finished and 1 failed" in output) == (1, True)
    assert summary("sweep/same")["status"] == "finished"


def test_a_sweep_that_an_experiment_asks_for_is_counted(capsys):
    Path("e.yaml").write_text(
        "hydra:\n  mode: MULTIRUN\n  sweep: {dir: mine}\n"
        "  sweeper: {params: {network.degree: '-1,-2'}}"
    )
    status, output, _ = martnet(capsys, "train", "problem=sine2d", "experiment=e.yaml")
    assert (status, "0 finished and 2 failed" in output, "report mine" in output) == (1, True, True)


def test_different_problems_get_rows_of_their_own(capsys):
    for job, (source, seed) in enumerate([(1, 0), (1, 1), (2, 0)]):
        given = spec(dim=1, parameters={"f": source}, equation="laplace(u) = f")
        solve(given, [*TINY, "trainer.steps=0", f"seed={seed}"], folder=f"all/{job}")
    assert martnet(capsys, "report", "all")[0] == 0
    rows = csv.DictReader(Path("all/report.csv").read_text().splitlines())
    assert [(row["problem.parameters.f"], row["runs"]) for row in rows] == [("1", "2"), ("2", "1")]


@pytest.mark.parametrize("name", ["metrics.csv", "summary.json", "figures/solution.png"])
@pytest.mark.parametrize("sweeps", [False, True])
def test_a_file_of_the_users_is_not_overwritten(name, sweeps, capsys):
    file = Path("sweep/0", name)
    file.parent.mkdir(parents=True)
    file.write_text("mine")
    status, _, errors = martnet(
        capsys, "train", *WORDS, "-m" if sweeps else "hydra.run.dir=sweep/0"
    )
    assert (status, f"{file} would be overwritten" in errors) == (1 if sweeps else 2, True)
    assert file.read_text() == "mine"
