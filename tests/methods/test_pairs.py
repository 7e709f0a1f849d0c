import numpy as np
import pytest
import torch

from martnet_cli import load, solve
from martnet_cli.reporting.export import export_model
from martnet_cli.structure.pairs import add_pairs, coupled_pairs
from martnet_cli.training.folder import RunFolder
from tests.helpers import BOX, CPU, TINY, built_in, martnet, method, problem, same_weights, spec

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


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"equation": "laplace(u) = sin(x[0]*x[4]) + 1e-3*x[2]*x[3]"}, [[0, 4], [2, 3]]),
        ({"equation": "laplace(u) = x[0]*x[1]", "boundary": "u = x[2]*x[5]"}, [[0, 1], [2, 5]]),
        ({"equation": "laplace(u) = u", "boundary": "dn(u) = cos(x[1] - x[3])"}, [[1, 3]]),
        ({"equation": "laplace(u) = 1e6 + sum(exp(x))"}, []),
        ({"equation": "laplace(u) = sin(sum(x))"}, []),
        ({"equation": "laplace(u) = x[0]*x[1]", "boundary": "u = exp(sum(x))"}, []),
        ({"boundary": "u = x[0]*x[1] + sum(sqrt(1 - x^2 + 1e-9))"}, [[0, 1]]),
        ({"domain": BOX | {"low": 1e5, "high": 1e5 + 0.1}, "boundary": "u = sum(sin(9*x))"}, []),
    ],
)
def test_pairs_are_read_from_the_source_and_the_boundary_data(changes, expected):
    made = problem(**{"dim": 6, "domain": BOX, "equation": "laplace(u) = 0"} | changes)
    assert coupled_pairs(made)[0].tolist() == expected


def test_exact_counts_only_through_the_data_that_are_manufactured_from_it():
    given = {"dim": 6, "equation": "laplace(u) = 1", "exact": "x[0]*x[1]"}
    assert coupled_pairs(problem(**given))[0].tolist() == []
    assert coupled_pairs(problem(**given, manufactured=True))[0].tolist() == [[0, 1]]
    # Its source is zero, and its flux through each face depends on one coordinate.
    hidden = given | {"domain": BOX, "boundary": "dn(u) = 0"}
    assert coupled_pairs(problem(**hidden, manufactured=True))[0].tolist() == []


def test_a_weak_coupling_of_everything_does_not_hide_a_chain():
    clear, doubtful = coupled_pairs(built_in("sine_gordon100d"))
    assert 95 < (clear.diff() == 1).sum() <= len(clear) < 120
    assert (torch.cat([clear, doubtful]).diff() == 1).sum() == 99


@pytest.mark.parametrize("offsets", [[1], [1, 20], []])
def test_chains_and_lattices_are_found_where_pairs_are_too_many_to_try(offsets):
    terms = [f"sum(sin(x[{n}:] + x[:-{n}]))" for n in offsets] or ["sin(sum(x))"]
    made = problem(dim=320, domain=BOX, equation=f"laplace(u) = {' + '.join(terms)}")
    expected = sorted([i, i + n] for n in offsets for i in range(320 - n))
    assert coupled_pairs(made)[0].tolist() == expected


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


def test_a_run_resumes_exactly_after_it_gained_pairs(capsys):
    words = [*SMALL, "network.degree=3", "trainer.steps=210", "trainer.checkpoint_every=205"]
    whole, cut = (solve(CHAIN, words).folder for _ in range(2))
    RunFolder(cut).checkpoints.files()[-1].unlink()
    RunFolder(cut).summary_file.unlink()
    assert len(RunFolder(cut).model(CPU)[0].network.columns[0].pairs) == 7
    assert martnet(capsys, "resume", cut)[0] == 0
    assert same_weights(whole, cut)
