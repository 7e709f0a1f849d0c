import shutil
import signal
from pathlib import Path

import pytest
import torch

from martnet_cli.base.deadline import Deadline
from martnet_cli.training import run as runs
from martnet_cli.training.loop import Trainer
from martnet_cli.training.metrics import read_metrics
from martnet_cli.training.summary import outline
from tests.helpers import TINY, built_in, martnet, method, same_weights, summary

COMMON = ["trainer.steps=30", "trainer.checkpoint_every=8", "sampler.refresh=7", "problem.dim=3"]
PAPER = ["method=paper", "method.batch=[20,50]", "method.boundary_points=50"]
SETUPS = {
    "conditional": ["problem=robin20d"],
    "conditional, streamed": ["problem=pbe_nonlinear10d", "sampler.mode=stream"],
    "paper": ["problem=pbe20d", *PAPER, "sampler.file=shared.h5"],
    "paper eigen, streamed": [
        "problem=fokker_planck5d",
        *PAPER,
        "sampler.mode=stream",
        "sampler.horizon=0.2",
    ],
    "eigen": [
        "problem=laplace_eigen10d",
        "problem.eigenpairs=2",
        "method.walkers=1024",
        "network.separation=false",
    ],
}


EACH = [
    pytest.param(words, id=name, marks=[pytest.mark.slow] * (name == "eigen"))
    for name, words in SETUPS.items()
]


def train(capsys, folder, *words):
    return martnet(capsys, "train", *TINY, *COMMON, *words, f"hydra.run.dir={folder}")


def metrics(folder):
    columns = read_metrics(Path(folder) / "metrics.csv")
    return {name: repr(values) for name, values in columns.items() if name != "seconds"}


def signal_in_step(monkeypatch, step):
    take_step = Trainer._take_step

    def signalled(trainer, progress):
        if trainer.step == step - 1:
            signal.raise_signal(signal.SIGTERM)
        return take_step(trainer, progress)

    monkeypatch.setattr(Trainer, "_take_step", signalled)


@pytest.mark.parametrize("words", EACH)
def test_a_stopped_and_moved_run_ends_bit_for_bit_the_same(words, capsys, monkeypatch):
    assert train(capsys, "whole", *words)[0] == 0
    with monkeypatch.context() as patched:
        signal_in_step(patched, 13)
        status, _, errors = train(capsys, "stopped", *words)
    assert (status, summary("stopped")["status"], summary("stopped")["steps"]) == (
        143,
        "interrupted",
        13,
    )
    assert "martnet resume stopped" in errors
    shutil.move("stopped", "moved")
    Path("shared.h5").unlink(missing_ok=True)
    assert martnet(capsys, "resume", "moved")[0] == 0
    assert same_weights("whole", "moved")
    assert metrics("whole") == metrics("moved")
    for key in ("errors", "error_estimate", "steps", "status"):
        assert summary("whole")[key] == summary("moved")[key]


def test_a_damaged_checkpoint_falls_back_to_the_one_before(capsys):
    train(capsys, "whole", "problem=pbe20d")
    shutil.copytree("whole", "damaged")
    newest = max(Path("damaged/checkpoints").iterdir())
    content = bytearray(newest.read_bytes())
    content[-20] ^= 1
    newest.write_bytes(content)
    status, _, errors = martnet(capsys, "resume", "damaged")
    assert status == 0
    assert "is damaged" in errors
    assert "from step 24" in errors
    assert same_weights("whole", "damaged")
    assert metrics("whole") == metrics("damaged")


def test_extending_a_finished_run(capsys):
    train(capsys, "run", "problem=pbe20d")
    before = summary("run")
    assert martnet(capsys, "resume", "run")[0] == 0
    assert summary("run") == before
    assert martnet(capsys, "resume", "run", "trainer.steps=10")[0] == 2
    assert martnet(capsys, "resume", "run", "seed=3")[0] == 2
    assert martnet(capsys, "resume", "run", "trainer.steps=45")[0] == 0
    assert read_metrics(Path("run/metrics.csv"))["step"] == list(range(46))


def test_max_seconds_ends_a_run(capsys):
    assert train(capsys, "run", "problem=pbe20d", "trainer.max_seconds=1e-3")[0] == 0
    assert summary("run")["stopped_by"] == "max_seconds"


@pytest.mark.parametrize(("words", "term"), [([], "residual"), (PAPER, "martingale")])
def test_a_loss_that_is_not_finite_names_its_term_and_point(words, term, capsys):
    equation = "problem.equation=laplace(u) = sqrt(u - 1000*(x[0] > 0.5))"
    status, _, errors = train(capsys, "run", "problem=pbe20d", equation, *words)
    assert (status, summary("run")["status"]) == (1, "failed")
    assert f"The {term} term is not finite at x = [" in errors
    assert "step-00000000.safetensors" in errors
    assert "Traceback" not in errors


def test_an_earlier_run_is_not_overwritten(capsys):
    train(capsys, "run", "problem=pbe20d")
    files = {file: file.read_bytes() for file in Path("run").rglob("*") if file.is_file()}
    status, _, errors = train(capsys, "run", "problem=pbe20d", "seed=5")
    assert status == 2
    assert "holds an earlier run" in errors
    assert {file: file.read_bytes() for file in files} == files


@pytest.mark.parametrize("words", EACH)
def test_the_default_device_of_torch_is_never_used(words, capsys):
    # A tensor made without naming a device lands on `meta`, and fails where it meets the others.
    # torch's own optimisers make such a tensor, so SOAP serves every method here.
    words = [*words, "device=cpu", "trainer.steps=2", "optimizer=soap"]
    with torch.device("meta"):
        assert train(capsys, "run", *words)[0] == 0


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("words", SETUPS.values(), ids=SETUPS)
def test_on_cuda(words, capsys):
    assert train(capsys, "run", *words, "device=cuda")[0] == 0
    assert summary("run")["device"] == "cuda:0"
    assert martnet(capsys, "resume", "run", "device=cpu", "trainer.steps=35")[0] == 0


def test_a_head_solve_is_given_up_when_the_time_is_well_past():
    defects = []
    for seconds in (1e3, 1.0):
        built = method(built_in("sine2d"), "sampler.paths=1000")
        built.deadline = Deadline(lambda: 100.0, seconds)
        defects.append(built.review(0, last=False))
    assert defects[0] < 1e-6 < 0.1 < defects[1]


@pytest.mark.parametrize("name", ["patches4d", pytest.param("clouds6d", marks=pytest.mark.slow)])
def test_a_shaped_model_resumes_bit_for_bit_the_same(name, capsys, monkeypatch):
    monkeypatch.setattr(runs, "assessed", lambda *given: outline(*given[:2], "finished", []))
    words = ["train", f"problem={name}", *TINY, "network.shaped=true", "trainer.steps=30"]
    assert martnet(capsys, *words, "hydra.run.dir=whole")[0] == 0
    with monkeypatch.context() as patched:
        signal_in_step(patched, 13)
        assert martnet(capsys, *words, "hydra.run.dir=stopped")[0] == 143
    assert martnet(capsys, "resume", "stopped")[0] == 0
    assert same_weights("whole", "stopped")
    assert metrics("whole") == metrics("stopped")
