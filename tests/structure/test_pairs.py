import pytest
import torch

from martnet_cli.structure.pairs import coupled_pairs
from tests.helpers import BOX, built_in, problem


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
