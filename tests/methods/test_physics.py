"""Eigenproblems with cusps, barriers and nonlinear terms, and the semigroup rival."""

import json
import math

import numpy as np
import pytest
import torch

from benchmarks.references.spectra import radial_condensate, rotor_chain, trapped_condensate
from martnet_cli import InputError, load, solve
from martnet_cli.methods.eigen.local_energy import local_energy
from martnet_cli.methods.eigen.method import Eigen
from martnet_cli.networks.build import build_model
from martnet_cli.reporting.export import export_model
from tests.helpers import (
    built_in,
    by_autograd,
    martnet,
    method,
    problem,
    random,
    shaken,
    spec,
    summary_of,
)

QUICK = ["method.walkers=1024", "trainer.steps=0", "network.widths=[8,4]"]
UNSOLVED = [*QUICK, "method.head_solve=false"]


def well(dim, potential, **more):
    equation = f"-0.5*laplace(u) + ({potential})*u = lam*u"
    return {"dim": dim, "domain": {"shape": "space"}, "equation": equation, "boundary": None} | more


def assert_honest(summary, expected, within):
    assert summary["converged"]
    error = abs(summary["eigenvalues"][0] - expected)
    assert error < within and error < summary["eigenvalue_uncertainties"][0] + 1e-7


@pytest.mark.parametrize("name", ["helium6d", "hydrogen_molecule6d"])
@pytest.mark.slow
def test_the_local_energy_is_right_and_bounded_whatever_the_weights(name, tmp_path):
    made = built_in(name)
    model, x = shaken(method(made, *UNSOLVED).model), random().normal(8, 6)
    at, frame = made.equation.at(x), torch.eye(6).double()
    u, _, image = by_autograd(lambda y: model(y)[:, 0], x, at.generator)
    torch.testing.assert_close(local_energy(made, model, x, frame).energy, at.rate - image / u)
    near = [torch.cat([x[:, 3:] + gap * x[:, :3], x[:, 3:]], 1) for gap in (1e-5, 1e-7)]
    energies = [local_energy(made, model, own, frame).energy for own in near]
    torch.testing.assert_close(*energies, atol=0.02, rtol=1e-2)
    again = build_model(made.domain, json.loads(json.dumps(model.spec)), random())
    again.load_state_dict(model.state_dict())
    export_model(again, tmp_path / "m.pt2")
    torch.testing.assert_close(torch.export.load(tmp_path / "m.pt2").module()(x), model(x))


@pytest.mark.parametrize(
    ("given", "expected", "within"),
    [
        (well(3, "-7/norm(x - 40)"), -24.5, 4e-4),
        (well(2, "-1/norm(x)"), -2, 3e-5),
        # Hooke's atom (Kais, Herschbach and Levine, J. Chem. Phys. 91, 1989).
        (well(6, "dot(x, x)/8 + 1/norm(x[:3] - x[3:])"), 2, 5e-7),
        # Hydrogen's 2s state vanishes on this sphere.
        (
            well(3, "-1/norm(x)", domain={"shape": "ball", "radius": 2}, boundary="u = 0"),
            -0.125,
            3e-9,
        ),
    ],
)
@pytest.mark.slow
def test_atoms_with_known_energies(given, expected, within):
    assert_honest(summary_of(given, *QUICK), expected, within)


def test_a_state_behind_a_high_barrier_is_solved_in_its_well():
    g = 0.04
    summary = summary_of(well(1, f"x[0]^2/2 + {g}*x[0]^3"), *QUICK)
    assert_honest(summary, 0.5 - 11 / 8 * g**2 - 465 / 32 * g**4 - 39709 / 128 * g**6, 4e-7)
    height = float(" ".join(summary["notes"]).split("barrier about ")[1].split()[0])
    assert height == pytest.approx(1 / (54 * g**2), rel=0.1)


@pytest.mark.parametrize("potential", ["dot(x, x)/2 + 0.12*x[0]^3", "x[0]^2 - x[1]^2", "x[0]^3"])
def test_a_low_barrier_or_none_is_refused(potential):
    with pytest.raises(InputError, match="no ground state"):
        solve(well(2, potential), QUICK)


@pytest.mark.slow
def test_a_condensate_in_ten_dimensions_against_its_radial_equation():
    summary = summary_of(well(10, "dot(x, x)/2 + 2e5*u^2", normalize="l2"), *QUICK)
    value, energy = radial_condensate(10, 2e5)
    assert_honest(summary, value, 7e-7)
    assert abs(summary["energy"] - energy) < min(2e-6, summary["energy_uncertainty"])


@pytest.mark.slow
def test_a_strong_condensate_in_a_long_trap():
    summary = summary_of("condensate_cigar2d", "trainer.steps=0")
    assert_honest(summary, trapped_condensate([1, 4], 200), 1e-4)


@pytest.mark.slow
def test_a_soliton_that_only_its_own_attraction_binds(capsys):
    solution = solve(well(1, "-2*u^2", normalize="l2"), QUICK, folder="run")
    assert_honest(solution.summary, -0.5, 6e-5)
    assert solution.summary["energy"] == pytest.approx(-1 / 6, abs=4e-6)
    x = np.linspace(-3, 3, 7)
    peak = solution.summary["peak"][0]
    np.testing.assert_allclose(solution(peak + x[:, None]), 0.5**0.5 / np.cosh(x), atol=3e-3)
    assert "energy" in martnet(capsys, "report", "run")[1]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (well(3, "dot(x, x) + u^2"), "unless `normalize: l2`"),
        (well(3, "dot(x, x) + u^2", normalize="l2", eigenpairs=2), "only its ground state"),
        (well(3, "dot(x, x) + grad(u)[0]", normalize="l2"), r"at least in grad\(u\)"),
        (well(3, "dot(x, x) - 100*u^2", normalize="l2"), "collapses"),
    ],
)
def test_nonlinear_refusals(given, message):
    with pytest.raises(InputError, match=message):
        solve(given, QUICK)


@pytest.mark.slow
def test_the_semigroup_rival(capsys):
    words = ["problem.dim=2", "method=semigroup", "network.widths=[16]", "optimizer.lr=3e-2"]
    found = solve(
        "rotor_chain6d",
        [*words, "trainer.steps=400", "problem.exact_eigenvalues=null"],
        folder="run",
    )
    assert found.eigenvalues == pytest.approx([rotor_chain(dim=2, waves=6)], abs=0.05)
    assert martnet(capsys, "resume", "run", "trainer.steps=401")[0] == 0
    assert math.isclose(load("run").eigenvalues[0], found.eigenvalues[0], abs_tol=0.01)
    with pytest.raises(InputError, match="on a torus"):
        solve(spec(equation="-laplace(u) = lam*u"), ["method=semigroup"])


def test_a_negative_ion_keeps_both_electrons():
    """No Gaussian binds H-, and the best one has an electron thousands of bohr away."""
    ion = problem(**well(6, "1/norm(x[:3] - x[3:]) - 1/norm(x[:3]) - 1/norm(x[3:])"))
    chart = method(ion, *UNSOLVED).model.chart
    assert chart.center.norm() < 0.1 and chart.reach.max() < 10


def test_a_last_solve_with_a_false_peak_is_made_again(monkeypatch):
    """The first large sample is spoilt, as it is once its walkers find such a peak."""
    assess, spoilt = Eigen.assess, []

    def spoiling(built, stream, count, precise=False):
        if precise and not spoilt:
            spoilt.append(built.model.network.correction)
            built.model.network.correct(spoilt[0] + 3 * random().normal(*spoilt[0].shape))
        return assess(built, stream, count, precise)

    monkeypatch.setattr(Eigen, "assess", spoiling)
    words = [*QUICK, "network.separation=false", "network.degree=16"]
    summary = summary_of(well(1, "x[0]^4/2"), *words)
    assert spoilt and summary["converged"]
    assert summary["eigenvalues"] == pytest.approx([1.0603620905 / 2], abs=1e-4)
