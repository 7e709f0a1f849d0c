"""Files of every released format version must open. Add to tests/fixtures, and never change it."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from martnet_cli import InputError, load
from martnet_cli.base.settings import read_settings
from martnet_cli.cli.points import points_in
from martnet_cli.methods.build import RIVALS
from martnet_cli.methods.conditional.timed.method import Timed
from martnet_cli.methods.eigen.method import Eigen
from martnet_cli.migrations.records import upgraded_record
from martnet_cli.networks.build import FIXED, WITH_WEIGHTS
from martnet_cli.networks.features.kinds import KINDS
from martnet_cli.training import checkpoints
from martnet_cli.training import run as runs
from martnet_cli.training.folder import RunFolder
from martnet_cli.training.loop import Trainer
from martnet_cli.training.summary import outline
from tests.helpers import CPU, ROOT, martnet, summary

FIXTURES = ROOT / "tests" / "fixtures"
RUNS = sorted(file.parent for file in FIXTURES.glob("*/*/run.json"))


@pytest.fixture
def run():
    return shutil.copytree(FIXTURES / "v1" / "field", Path("run"))


def named(source):
    return f"{source.parent.name}-{source.name}"


@pytest.mark.parametrize("source", RUNS, ids=named)
def test_a_stored_run_predicts_and_resumes(source, capsys, monkeypatch):
    """The last review and the closing estimates read nothing more, and would take minutes."""
    monkeypatch.setattr(Trainer, "_review", lambda *_: None)
    monkeypatch.setattr(Timed, "settle", lambda _: None)
    monkeypatch.setattr(Eigen, "settle", lambda _: None)
    monkeypatch.setattr(runs, "assessed", lambda *given: outline(*given[:2], "finished", []))
    predicts_and_resumes(source, capsys)


def test_every_kind_of_leaf_and_of_feature_has_a_sample():
    specs = [RunFolder(source).model(CPU)[0].spec for source in RUNS]
    assert set(re.findall(r"'kind': '(\w+)'", str(specs))) >= {
        *KINDS,
        *FIXED,
        *WITH_WEIGHTS,
        "members",
    }


WHOLE = ("v1", "v2", "v3-separated", "v4-steered", "v4-interface", "v5")
"""A last solve of each of the others would double the slow tests' time."""


@pytest.mark.slow
@pytest.mark.parametrize("source", [own for own in RUNS if named(own).startswith(WHOLE)], ids=named)
def test_a_stored_run_resumes_to_a_whole_summary(source, capsys):
    predicts_and_resumes(source, capsys)


def saved_points(source):
    """Save a sample's points as x.npy, and return its parameters as NAME=VALUE."""
    expected = json.loads((source / "expected.json").read_text())
    np.save("x.npy", np.array(expected["points"]))
    return [f"{name}={value}" for name, value in expected.get("parameters", {}).items()]


@pytest.mark.slow
@pytest.mark.parametrize("source", RUNS, ids=named)
def test_a_stored_run_is_exported_with_its_values(source, capsys):
    expected = json.loads((source / "expected.json").read_text())
    (inputs,) = points_in("x.npy", RunFolder(source).model(CPU)[0], saved_points(source))
    assert martnet(capsys, "export", source, "-o", "model.pt2")[0] == 0
    values = torch.export.load("model.pt2").module()(inputs)
    np.testing.assert_allclose(values.ravel(), np.ravel(expected["values"]), rtol=1e-9)


UNRESOLVED = "v3-gates"
"""This sample does not follow its equation's peak, so paths cannot correct it."""


@pytest.mark.slow
@pytest.mark.parametrize("source", RUNS, ids=named)
def test_a_stored_run_is_verified_and_refined(source, capsys):
    """Where the Feynman-Kac formula gives no values, refining is refused with the reason."""
    chosen = [f"--set={word}" for word in saved_points(source)]
    status, _, errors = martnet(
        capsys, "predict", source, "x.npy", "--refine=0.1", "--max-seconds=0.2", *chosen
    )
    is_rival = summary(source)["method"] in RIVALS
    if is_rival or RunFolder(source).problem(CPU).is_eigen or named(source) == UNRESOLVED:
        assert (status, "cannot be refined, because" in errors) == (2, True)
        assert martnet(capsys, "verify", source, "--paths=2")[0] == 0
        return
    assert status == 0, errors
    words = ["verify", source, "--points=x.npy", "--paths=4", "-o", "verified.npy", *chosen]
    assert martnet(capsys, *words)[0] == 0
    assert np.isfinite(np.load("verified.npy")).all()


def predicts_and_resumes(source, capsys):
    shutil.copytree(source, "run")
    expected, solution = json.loads(Path("run/expected.json").read_text()), load("run")
    values = solution(expected["points"], **expected.get("parameters", {}))
    np.testing.assert_allclose(values, expected["values"], rtol=1e-9)
    steps = expected.get("steps", 3)
    assert solution.summary["steps"] == steps
    status, _, errors = martnet(capsys, "resume", "run", f"trainer.steps={steps + 2}")
    assert (status, summary("run")["steps"]) == (0, steps + 2)
    assert "Writing" not in errors  # the stored paths were used


@pytest.mark.parametrize("name", ["run.json", "summary.json"])
def test_a_newer_version_is_refused(name, run):
    content = json.loads((run / name).read_text())
    (run / name).write_text(json.dumps(content | {"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade martnet"):
        load(run)


def test_a_newer_checkpoint_is_refused_and_not_skipped(run, monkeypatch):
    store = RunFolder(run).checkpoints
    state = store.latest(CPU)
    with monkeypatch.context() as patched:
        patched.setattr(checkpoints, "FORMAT_VERSION", checkpoints.FORMAT_VERSION + 1)
        store.save(state | {"step": 4})
    with pytest.raises(InputError, match="Upgrade martnet"):
        load(run)


def test_every_flipped_bit_is_noticed_or_harmless(run):
    file = RunFolder(run).checkpoints.files()[-1]
    whole, expected = file.read_bytes(), repr(checkpoints.read_checkpoint(file, CPU))
    noticed = 0
    for place in np.random.default_rng(0).integers(len(whole), size=200):
        file.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            assert repr(checkpoints.read_checkpoint(file, CPU)) == expected
        except InputError:
            noticed += 1
    assert noticed > 190


def test_a_runs_hydra_files_and_interpolations_are_inert(run, capsys, monkeypatch):
    monkeypatch.setenv("WORD", "resolved")
    (run / ".hydra").mkdir()
    for name in ("config", "hydra"):
        (run / ".hydra" / f"{name}.yaml").write_text("_target_: os.mkdir\npath: made\n")
    record = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(record | {"name": "${oc.env:WORD}"}))
    status, output, _ = martnet(capsys, "resume", run, "trainer.steps=4")
    assert (status, output.startswith("${oc.env:WORD}: finished")) == (0, True)
    assert not Path("made").exists()


@pytest.mark.parametrize(
    ("rate", "shaped", "optimizer"), [(1e-2, True, "auto"), (9e-3, False, "soap")]
)
def test_a_record_of_version_9_keeps_the_model_that_its_settings_chose(rate, shaped, optimizer):
    record = json.loads((FIXTURES / "v11" / "bodies" / "run.json").read_text())
    assert (record["format_version"], record["settings"]["network"]["shaped"]) == (9, "auto")
    record["settings"]["optimizer"]["lr"] = rate
    settings = read_settings(upgraded_record(record)["settings"])
    assert (settings.network.shaped, settings.optimizer.name) == (shaped, optimizer)
