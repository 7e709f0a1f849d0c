"""Faults and devices that this machine lacks, simulated."""

import errno
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import filelock
import h5py
import pytest
import torch

from martnet_cli import InputError, solve
from martnet_cli.base import limits, locks, team
from martnet_cli.base.device import choose_device
from martnet_cli.paths.store import PathFile
from martnet_cli.problem.files import read_problem
from tests.helpers import CPU, TINY, built_in, martnet


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.fixture
def cards(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)


def test_cards_that_cannot_be_used_are_not_chosen(cards, monkeypatch):
    assert choose_device("auto", is_large=True) == torch.device("cuda:0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert choose_device("auto", is_large=True) == CPU


def test_each_rank_takes_a_card_of_its_own(cards, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert [choose_device(name, True).index for name in ("auto", "cuda", "cuda:2")] == [1, 1, 3]
    with pytest.raises(InputError, match="needs card 4"):
        choose_device("cuda:3")


def test_tensors_travel_on_the_cpu_and_arrive_on_the_ranks_own_device(monkeypatch):
    class Remote(torch.Tensor):
        def to(self, device):
            return torch.zeros(1, device=device)

    def gather(values, value):
        assert type(value["state"][0]) is torch.Tensor
        values[:] = [value, value]

    monkeypatch.setattr(team.dist, "all_gather_object", gather)
    ranks = team.Team(0, 2, torch.device("meta"))
    assert ranks.gather({"state": (Remote([1.0]), 3)})[1]["state"][0].device.type == "meta"


@pytest.mark.parametrize(
    ("own", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("0::/", "memory.max"),
        ("5:cpu:/a\n4:memory:/slurm/job", "memory/slurm/memory.limit_in_bytes"),
    ],
)
def test_the_memory_guard_knows_a_cgroups_limit(own, file, monkeypatch):
    Path("own").write_text(own)
    Path(file).parent.mkdir(parents=True, exist_ok=True)
    Path(file).write_text("500000000\n")
    monkeypatch.setattr(limits, "OWN_GROUPS", Path("own"))
    monkeypatch.setattr(limits, "GROUPS", Path())
    limits.check_memory(4e8, "It", "", CPU)
    with pytest.raises(InputError, match=r"this job may use 0\.5 GB"):
        limits.check_memory(6e8, "It", "", CPU)


def test_a_full_card_is_named(monkeypatch, capsys):
    monkeypatch.setattr("martnet_cli.cli.resume.run", failing(torch.OutOfMemoryError()))
    status, _, message = martnet(capsys, "resume", "run")
    assert (status, "the GPU is out of memory" in message) == (1, True)


def test_the_memory_guard_knows_a_cards_size(monkeypatch):
    card = SimpleNamespace(total_memory=1e9)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)
    with pytest.raises(InputError, match=r"cuda:1 has 1\.0 GB"):
        limits.check_memory(2e9, "It", "", torch.device("cuda:1"))


@pytest.mark.parametrize("error", [NotImplementedError(), OSError(errno.ENOLCK, "no locks")])
def test_a_file_system_without_locks(error, monkeypatch):
    monkeypatch.setattr(filelock.FileLock, "acquire", failing(error))
    assert solve("sine2d", [*TINY, "trainer.steps=1"]).summary["status"] == "finished"


HOLDER = """
import errno, fcntl, os, pathlib, socket, sys
def flock(*_):
    raise OSError(errno.ENOSYS, "no flock")
fcntl.flock, socket.gethostname = flock, lambda: "another-node"
from martnet_cli.base import locks
locks.LEASE = 1.0
with locks.locked(pathlib.Path(".lock"), wait=False):
    print(flush=True)
    sys.stdin.read()
"""


def test_without_flock_a_lock_lasts_as_long_as_its_holder_on_another_host(monkeypatch):
    monkeypatch.setattr("fcntl.flock", failing(OSError(errno.ENOSYS, "no flock")))
    monkeypatch.setattr(locks, "LEASE", 1.0)
    Path(".lock").write_text("4242\nan-earlier-node\n")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER], **pipes) as holder:
        assert holder.stdout.readline()
        with pytest.raises(filelock.Timeout), locks.locked(Path(".lock"), wait=False):
            pass
        holder.kill()
    with locks.locked(Path(".lock"), wait=False) as sure:
        assert not sure


def test_a_passing_fault_of_the_disk_costs_no_checkpoint(monkeypatch, capsys):
    run = solve("sine2d", [*TINY, "trainer.steps=2", "trainer.checkpoint_every=1"]).folder
    before = {file: file.read_bytes() for file in (run / "checkpoints").iterdir()}
    with monkeypatch.context() as patched:
        real, fault = Path.read_bytes, failing(OSError(errno.EIO, os.strerror(errno.EIO)))
        patched.setattr(Path, "read_bytes", lambda f: fault() if f == max(before) else real(f))
        status, _, message = martnet(capsys, "resume", run, "trainer.steps=3")
    assert (status, "damaged" in message) == (1, False)
    assert {file: file.read_bytes() for file in (run / "checkpoints").iterdir()} == before


@pytest.mark.parametrize(
    ("error", "raised"),
    [
        (RuntimeError("DefaultCPUAllocator: can't allocate memory"), MemoryError),
        (OSError(errno.ESTALE, "Stale file handle"), OSError),
    ],
)
def test_a_path_file_is_not_blamed_for_the_machine(error, raised, sine_run, monkeypatch):
    file = PathFile(sine_run / "paths.h5", built_in("sine2d"))
    monkeypatch.setattr(h5py.Dataset, "read_direct", failing(error))
    with pytest.raises(raised):
        file.read([0])


def test_a_problem_in_a_markdown_fence():
    Path("p.yaml").write_text("```yaml\ndim: 2\nequation: laplace(u) = 1\n```\n")
    assert read_problem(Path("p.yaml")) == {"dim": 2, "equation": "laplace(u) = 1"}
