"""Spectra on which a solver could be wrong and not know it."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import svdvals

from martnet_cli import solve
from martnet_cli.methods.eigen.gap import gap_below
from martnet_cli.methods.eigen.spectrum import Survey
from tests.helpers import martnet, problem, random, summary_of

DOUBLE_MORSE = {
    "dim": 1, "domain": {"shape": "box", "low": -10, "high": 10}, "boundary": "u = 0",
    "equation": "-0.5*laplace(u) + 2*(1 - exp(1 - abs(x[0])))^2*u = lam*u", "eigenpairs": 4,
    "exact_eigenvalues": [0.809936531, 0.912646832, 1.82901995, 1.89760857],
}  # fmt: skip
MORSE = {
    "dim": 1, "domain": {"shape": "space"}, "eigenpairs": 5,
    "equation": "-laplace(u) + 100*(1 - exp(x[0]))^2*u = lam*u",
    "exact_eigenvalues": [9.75, 27.75, 43.75, 57.75, 69.75],
}  # fmt: skip
HYDROGEN = {
    "dim": 1, "domain": {"shape": "box", "low": 0, "high": 150}, "eigenpairs": 4,
    "equation": "-div(x[0]^2*grad(u))/2 - x[0]*u = lam*x[0]^2*u",
    "boundary": [{"part": "x0_low", "condition": "dn(u) = 0"}, "u = 0"],
    "exact_eigenvalues": [-1 / (2 * n * n) for n in (1, 2, 3, 4)],
}  # fmt: skip
PRODUCT = {
    "dim": 4, "domain": {"shape": "box", "low": 0, "high": [2, 1.7, 1, 1]}, "boundary": "u = 0",
    "equation": "-laplace(u) = lam*u", "eigenpairs": 4,
    "exact_eigenvalues": [math.pi**2 * (2 + m / 4 + n / 2.89) for m in (1, 4) for n in (1, 4)],
}  # fmt: skip
FEW = ["method.walkers=1024", "trainer.steps=0"]


def assert_honest(summary):
    errors, claims = summary["errors"]["eigenvalue_abs"], summary["eigenvalue_uncertainties"]
    assert all(error < 2 * claim for error, claim in zip(errors, claims, strict=True))


@pytest.mark.parametrize("given", [DOUBLE_MORSE, MORSE, HYDROGEN, PRODUCT], ids=range(4))
def test_separable_spectra_are_whole_and_accurate(given):
    summary = summary_of(given, *FEW)
    assert max(summary["eigenvalue_uncertainties"]) < 1e-5
    assert (summary["converged"], summary["warnings"]) == (True, [])
    assert_honest(summary)


def test_separated_states_are_scaled_as_the_others_and_can_be_exported(capsys):
    solution = solve(PRODUCT, FEW)
    x = np.random.default_rng(0).uniform(0, 1, (20, 4))
    ground = np.sin(np.pi * x / [2, 1.7, 1, 1]).prod(1)
    second = ground * 2 * np.cos(np.pi * x[:, 0] / 2)
    np.testing.assert_allclose(abs(solution(x)[:, :2]), abs(np.c_[ground, second]), atol=1e-4)
    np.testing.assert_allclose(solution.log(x)[:, 0], np.log(ground), atol=1e-6)
    assert martnet(capsys, "export", solution.folder)[0] == 0
    exported = torch.export.load(solution.folder / "model.pt2").module()
    np.testing.assert_allclose(exported(torch.tensor(x)), solution(x))


@pytest.mark.slow
def test_a_state_that_the_head_cannot_hold_is_not_skipped_in_silence():
    summary = summary_of(PRODUCT, *FEW, "network.separation=false", "network.cross_features=0")
    assert summary["errors"]["eigenvalue_abs"][3] > 2
    assert not summary["converged"]
    assert "was missed" in summary["warnings"][0]
    assert_honest(summary)


@pytest.mark.slow
def test_excited_states_that_reach_past_the_ground_state_have_honest_uncertainties():
    assert_honest(summary_of(MORSE, *FEW, "network.separation=false"))


def surveyed(x):
    ones = torch.ones(len(x), dtype=torch.float64)
    return Survey(
        x, len(x), torch.arange(len(x)), ones / len(x), ones[:, None], ones[:, None], ones / 2
    )


def test_the_gap_of_a_turned_oscillator_is_from_below():
    """Frequencies 1 and 10 give u0^2 the variances 1/2 and 1/20, and the gap 2."""
    turn = torch.tensor([[1.0, 1], [1, -1]]).double() / 2**0.5
    x = random().normal(8192, 2) * torch.tensor([0.5, 0.05]).sqrt() @ turn
    assert 1 < gap_below(problem(dim=2), surveyed(x)) < 2


def test_the_gap_of_a_double_well_is_from_below():
    grid = np.linspace(-2, 2, 801)
    density, step = np.exp(-4 * (grid**2 - 1) ** 2), grid[1] - grid[0]
    slopes = np.diff(np.diag(density**-0.5), axis=0) * (density[1:] * density[:-1])[:, None] ** 0.25
    true = (svdvals(slopes)[-1] / step) ** 2
    x = torch.from_numpy(grid)[random().choice(torch.from_numpy(density), 16_384)]
    found = surveyed((x + step * (random(1).uniform(len(x)) - 0.5))[:, None])
    assert found.spacing(problem(dim=1)) > 9 * true
    assert true / 3 < gap_below(problem(dim=1), found) < true
