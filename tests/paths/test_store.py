from dataclasses import replace
from pathlib import Path

import h5py
import pytest
import torch

from martnet_cli import InputError
from martnet_cli.cli.composing import compose_job
from martnet_cli.paths.paths import FIELDS
from martnet_cli.paths.plan import make_plan
from martnet_cli.paths.source import Store, obtain
from martnet_cli.paths.store import PathFile
from tests.helpers import BOX, problem

FILE = Path("paths.h5")
MIXED = [{"where": "x[0] > 0", "condition": "u = 0"}, "dn(u) = 0"]


def stored(*overrides):
    made = problem(boundary=MIXED)
    sampler = compose_job(["sampler.paths=400", *overrides], own_problem=True).settings.sampler
    plan = replace(make_plan(made, sampler), piece=40)
    return obtain(FILE, made, plan), sampler


def test_a_file_holds_what_was_generated_with_local_time():
    file, _ = stored()
    read, made = file.read([3]), list(file.plan.generate_pieces(file.problem))[3]
    assert all(torch.equal(getattr(read, name), getattr(made, name)) for name in FIELDS)
    assert read.local_time.sum() > 0
    assert len(read.length.unique()) > 3


def test_a_file_larger_than_the_memory_allowed_is_read_in_windows():
    file, sampler = stored("sampler.memory_mb=0.03", "sampler.refresh=1")
    source = Store(file, sampler, least=1)
    pools = [source.pool(step) for step in range(60)]
    assert max(map(len, pools)) <= 120
    assert len({float(v) for pool in pools for v in pool.offsets[pool.last].sum(1)}) == 400


def test_a_file_serves_other_data_and_is_refused_for_another_process():
    stored()
    assert (
        PathFile(FILE, problem(equation="laplace(u) - u^3 = 5", boundary=MIXED)).plan.paths == 400
    )
    for changes, cause in [
        ({"domain": BOX}, "domain"),
        ({"dim": 4}, "domain"),
        ({"equation": "2*laplace(u) = 0"}, "diffusion"),
        ({"equation": "laplace(u) + grad(u)[0] = 0"}, "drift"),
        ({"boundary": "u = 0"}, "absorbing boundary"),
    ]:
        with pytest.raises(InputError, match=f"another {cause}"):
            PathFile(FILE, problem(**{"boundary": MIXED} | changes))


def test_damage_and_newer_versions_are_refused():
    file, _ = stored()
    with h5py.File(FILE, "r+") as handle:
        handle["pieces/2/offsets"][5] = 0
    with pytest.raises(InputError, match="checksum"):
        file.read([2])
    with h5py.File(FILE, "r+") as handle:
        handle.attrs["format_version"] = 99
    with pytest.raises(InputError, match="Upgrade martnet"):
        PathFile(FILE, file.problem)
    FILE.write_bytes(FILE.read_bytes()[:5000])
    with pytest.raises(InputError, match="damaged"):
        PathFile(FILE, file.problem)


def test_several_start_points_take_turns():
    file, _ = stored("sampler.start=[[0.1],[0.3,0.2]]")
    paths = file.read([0, 1])
    expected = torch.tensor([[0.1, 0, 0], [0.3, 0.2, 0]])[paths.start]
    assert torch.equal(paths.offsets[paths.first], expected)
    assert paths.start.sum() == 40
