import numpy as np
import pytest
import torch

from martnet_cli import load, solve
from martnet_cli.methods.conditional import selection
from martnet_cli.networks.features.pairs import Pairs
from martnet_cli.reporting.export import export_model
from martnet_cli.structure.pairs import add_pairs
from martnet_cli.training.folder import RunFolder
from tests.helpers import BOX, CPU, TINY, martnet, method, problem, same_weights, spec

CHAIN = spec(
    dim=8,
    domain=BOX,
    manufactured=True,
    equation="laplace(u) - u = 0",
    exact="sum(sin(x[1:] + x[:-1]/2))",
)
SMALL = [
    *TINY, "network.degree=9", "network.pair_features=260", "sampler.paths=2000",
    "trainer.tolerance=1e-4", "network.separation=false",
]  # fmt: skip


@pytest.mark.parametrize("budget", [0, 6, 7, 100, 10_000])
@pytest.mark.parametrize("domain", [BOX, {"shape": "torus", "low": 0, "high": "2*pi"}])
def test_the_products_keep_to_their_budget(domain, budget):
    given = {"dim": 8, "domain": domain, "equation": "laplace(u) - u = sum(sin(x[1:] + x[:-1]))"}
    made = problem(**given, **({} if domain is BOX else {"boundary": None}))
    network = method(made, *TINY, "network.degree=8").model.network
    before, smallest = network.counts["all"], 7 if domain is BOX else 28
    assert add_pairs(made, network, budget) == (budget >= smallest)
    added = network.counts["all"] - before
    assert (added > 0) == (budget >= smallest)
    assert added <= budget


def test_a_chain_is_solved_stored_and_exported(tmp_path):
    solution = solve(CHAIN, [*SMALL, "trainer.steps=400"])
    assert (solution.summary["steps"], solution.summary["stopped_by"]) == (200, "tolerance")
    x = np.random.default_rng(0).uniform(-1, 1, (50, 8))
    exact = np.sin(x[:, 1:] + x[:, :-1] / 2).sum(1)
    np.testing.assert_allclose(load(solution.folder)(x), exact, atol=1e-5)
    export_model(RunFolder(solution.folder).model(CPU)[0], tmp_path / "chain.pt2")
    exported = torch.export.load(tmp_path / "chain.pt2").module()
    np.testing.assert_allclose(exported(torch.tensor(x)).detach()[:, 0], exact, atol=1e-5)


@pytest.mark.slow
def test_a_run_resumes_exactly_after_it_gained_pairs(capsys):
    words = [*SMALL, "network.degree=3", "trainer.steps=210", "trainer.checkpoint_every=205"]
    whole, cut = (solve(CHAIN, words).folder for _ in range(2))
    RunFolder(cut).checkpoints.files()[-1].unlink()
    RunFolder(cut).summary_file.unlink()
    assert len(RunFolder(cut).model(CPU)[0].network.columns.of_kind(Pairs).pairs) == 7
    assert martnet(capsys, "resume", cut)[0] == 0
    assert same_weights(whole, cut)


@pytest.mark.parametrize(("costly", "solves"), [(0, [0, 200]), (10_000, [0, 200, 201])])
def test_a_costly_solve_that_the_body_adds_little_to_is_made_once(costly, solves, monkeypatch):
    made, real = [], selection.FieldSelection._solve
    monkeypatch.setattr(selection, "COSTLY_FEATURES", costly)
    monkeypatch.setattr(
        selection.FieldSelection,
        "_solve",
        lambda own, which: (made.append(own.step), real(own, which)),
    )
    solution = solve(CHAIN, [*SMALL, "trainer.tolerance=0", "trainer.steps=201"])
    assert made == solves
    assert solution.summary["errors"]["rel_l2"] < 1e-5
