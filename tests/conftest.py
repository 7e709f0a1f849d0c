import os

import pytest
import torch
from hypothesis import settings

from martnet_cli import solve
from martnet_cli.base.memory import keep_freed_memory
from martnet_cli.cli import overrides

# Test processes run side by side, and small tensors gain nothing from threads.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
keep_freed_memory()
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(overrides, "_REGISTERED", {})  # an earlier test's file would hold its name


@pytest.fixture(autouse=True)
def _on_the_cpu(request, monkeypatch):
    """`device=auto` is the CPU, in this process and in those that it starts."""
    if not request.node.get_closest_marker("cuda"):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")


@pytest.fixture(scope="session")
def sine_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "sine"
    return solve("sine2d", ["sampler.paths=4000", "device=cpu"], folder=folder).folder


@pytest.fixture(scope="session")
def modes_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "modes"
    return solve(
        "square_modes2d",
        ["network.degree=16", "method.walkers=1024", "network.separation=false", "device=cpu"],
        folder=folder,
    ).folder
