"""Real signals, sent to the real command."""

import random
import resource
import signal
import subprocess
import time
from pathlib import Path

import pytest

from martnet_cli.training.checkpoints import read_checkpoint
from martnet_cli.training.metrics import read_metrics
from tests.helpers import COMMAND, CPU, TINY, martnet, same_weights, shell, summary

pytestmark = pytest.mark.slow
WORDS = ["train", "problem=sine2d", *TINY, "trainer.steps=400", "trainer.checkpoint_every=3"]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """A run that was never stopped, and the seconds from its first file to its last."""
    folder = tmp_path_factory.mktemp("kills") / "whole"
    assert shell(*WORDS, f"hydra.run.dir={folder}").returncode == 0
    return folder, (folder / "summary.json").stat().st_mtime - (folder / "run.json").stat().st_mtime


def started(until, *words):
    process = subprocess.Popen(
        [*COMMAND, *WORDS, *words, "hydra.run.dir=run"], stderr=subprocess.PIPE, text=True
    )
    deadline = time.monotonic() + 60
    while not any(Path("run").glob(until)):
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.002)
    return process


def assert_resumes(reference, capsys):
    for file in Path("run/checkpoints").glob("step-*"):
        read_checkpoint(file, CPU)
    assert martnet(capsys, "resume", "run")[0] == 0
    assert same_weights(reference[0], "run")
    assert read_metrics(Path("run/metrics.csv"))["step"] == list(range(0, 401, 10))
    assert not list(Path("run").rglob("*.partial"))


@pytest.mark.parametrize("seed", range(4))
def test_sigkill_at_any_moment(seed, reference, capsys):
    process = started("run.json")
    time.sleep(random.Random(seed).random() ** 2 * reference[1])
    process.kill()
    process.communicate()
    assert_resumes(reference, capsys)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_a_checkpoint(number, reference, capsys):
    process = started("checkpoints/step-*", "trainer.checkpoint_every=1000")
    process.send_signal(signal.SIGSTOP)
    status, _, errors = martnet(capsys, "resume", "run")
    process.send_signal(number)
    process.send_signal(signal.SIGCONT)
    assert "Traceback" not in process.communicate()[1]
    assert (status, "in use" in errors) == (2, True)
    assert (process.returncode, summary("run")["status"]) == (128 + number, "interrupted")
    assert Path(f"run/checkpoints/step-{summary('run')['steps']:08d}.safetensors").exists()
    assert_resumes(reference, capsys)


@pytest.mark.parametrize(("largest", "words"), [(100_000, []), (9000, ["sampler.file=paths.h5"])])
def test_a_disk_that_takes_no_more(largest, words, reference, capsys):
    """A limit on file sizes fails the path file in one case, and a checkpoint in the other."""

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest, largest))

    if words:
        assert martnet(capsys, "paths", *WORDS[1:], *words)[0] == 0
    done = shell(*WORDS, *words, "hydra.run.dir=run", preexec_fn=limit)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert "File too large" in done.stderr
    assert not Path("run/paths.h5").exists()
    assert_resumes(reference, capsys)
