"""Many bodies, meshes and open space, which point sources solve."""

import json
import math
import re
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from scipy import special

from benchmarks.references.bodies import two_spheres
from martnet_cli import InputError, load, solve
from martnet_cli.estimate.effort import Effort
from martnet_cli.evaluation.checks import check_problem
from martnet_cli.evaluation.estimate import estimate_error
from martnet_cli.jets.generator import Generator
from martnet_cli.jets.noise import jet_of
from martnet_cli.networks.features.sources import sources_of
from martnet_cli.networks.kernels import Kernel
from martnet_cli.structure.bodies import Bodies
from tests.helpers import (
    BALL,
    BOX,
    ROOT,
    TINY,
    martnet,
    method,
    of_kind,
    planned,
    problem,
    random,
    spec,
    summary_of,
)
from tests.meshes import cube, ell, mesh, text_stl

SLOW = pytest.mark.slow


def ball(center, radius, **more):
    return {"shape": "ball", "center": center, "radius": radius, **more}


def outside(*bodies):
    return {"shape": "difference", "of": [{"shape": "space"}, *bodies]}


def known(exact, **changes):
    return spec(**{"boundary": f"u = {exact}", "exact": exact} | changes)


HOLES = {"shape": "difference", "of": [BOX, ball(-0.4, 0.3), ball(0.4, 0.2)]}
DIPOLE = known("1/norm(x - 0.2) + x[0]/norm(x)^3", domain=outside(BALL))
CASES = {
    "screened": known(
        "exp(-2*norm(x - 0.4))/norm(x - 0.4)", domain=outside(BALL), equation="laplace(u) = 4*u"
    ),
    "five dimensions": known("norm(x - 0.1)^-3", dim=5, domain=outside(BALL)),
    "overlapping, with a flux": spec(
        domain=outside(BALL, ball([1.2, 0, 0], 0.7)), exact="1/norm(x - 0.3)",
        boundary="dn(u) = -dot(n, x - 0.3)/norm(x - 0.3)^3",
    ),
    "plane": known("log(norm(x + 0.3)/norm(x - 0.35))", dim=2, domain=HOLES),
    "unequal axes": known(
        "1/sqrt(dot([1, 1/2, 1/4], (x - 0.3)^2))", domain=outside(BALL),
        equation="div([1, 2, 4]*grad(u)) = 0",
    ),
    "source": known(
        "exp(x[0])*cos(2*x[1]) + 1/norm(x + 0.3)", domain=HOLES,
        equation="laplace(u) = -3*exp(x[0])*cos(2*x[1])",
    ),
    "nonlinear": known(
        "1/norm(x - 0.1)", domain=outside(BALL), equation="laplace(u) = u^5 - norm(x - 0.1)^-5"
    ),
}  # fmt: skip


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 9])
def test_the_kernel_is_bessels(dim):
    r, order = torch.logspace(-4, 1.5, 200, dtype=torch.float64), dim / 2 - 1
    kernel = Kernel(dim, 2.0, r)
    value = kernel(r * r, r.new_ones(1))
    own, above = (torch.tensor(special.kv(order + more, 2 * r.numpy())) for more in (0, 1))
    expected = r**-order * own / special.kv(order, 2)
    torch.testing.assert_close(value, expected, rtol=1e-8, atol=0)
    slope = -2 * r ** (-order - 1) * above / special.kv(order, 2)
    outward = Generator.derivative_along(r.new_ones(1, 1))
    jet = jet_of(lambda y: kernel(y.square(), r.new_ones(1)), r[:, None], outward)
    torch.testing.assert_close(jet.Lf[:, 0] / r, slope, rtol=1e-4, atol=0)


@SLOW
@pytest.mark.parametrize("name", CASES)
def test_the_estimate_follows_the_error(name):
    found = summary_of(CASES[name], "network.sources=400")
    error = found["errors"]["rel_l2"]
    assert (error < 1e-3, found["warnings"]) == (True, [])
    assert error < 1e-6 or 1 / 3 < found["error_estimate"] / error < 3


@SLOW
def test_two_spheres_that_nearly_touch_match_their_images():
    bodies = ball([-1.05, 0, 0], 1, name="left"), ball([1.05, 0, 0], 1)
    given = spec(
        domain=outside(*bodies), boundary=[{"part": "left", "condition": "u = 1"}, "u = -1"]
    )
    x = problem(**given).region.uniform(1000, random()).numpy()
    expected = two_spheres(x, 0.1)
    assert np.linalg.norm(solve(given)(x) - expected) < 1e-4 * np.linalg.norm(expected)


@SLOW
def test_twenty_particles_match_their_table(capsys):
    run = solve("particles3d", ["network.sources=1000"]).folder
    table = ROOT / "benchmarks/references/stored/particles3d.rel_l2.csv"
    assert float(martnet(capsys, "verify", run, "--against", table)[1].split()[1]) < 3e-4


@SLOW
def test_a_cube_has_its_capacitance(capsys):
    run = solve("charged_cube3d", ["network.sources=1500"]).folder
    assert martnet(capsys, "integrate", run, "dn(u)/(4*pi)", "--on", "body", "-o", "c.json")[0] == 0
    found = json.loads(Path("c.json").read_text())
    assert abs(found["value"] - 0.660678) < min(found["uncertainty"], 2e-3)


@SLOW
def test_a_cooled_mesh_is_solved_and_refined():
    """Its sides are insulated, so u is linear."""
    boundary = [
        {"where": "n[0] < -0.5", "condition": "u = 1"},
        {"where": "n[0] > 0.5", "condition": "dn(u) + 0.1*u = 0"},
        "dn(u) = 0",
    ]
    given = spec(domain=mesh(text_stl(cube(100, 10))), boundary=boundary)
    u = solve(given, ["network.sources=200", "trainer.figures=false"])
    assert u([104.0, 103, 108]) == pytest.approx(0.8, abs=2e-3)
    value, uncertainty = u.refine([104.0, 103, 108], tolerance=1e-3)
    assert abs(value - 0.8) < 2 * uncertainty < 2e-3


@SLOW
def test_no_heat_leaks_at_a_reentrant_edge():
    """All heat leaves through one arm, so the mean of u across it has the slope -(2 + x[0])."""
    boundary = [{"where": "x[0] > 0.999", "condition": "u = 0"}, "dn(u) = 0"]
    given = spec(domain=mesh(text_stl(ell())), equation="laplace(u) = -1", boundary=boundary)
    u = solve(given, ["network.sources=600", "trainer.figures=false"])
    y = (np.arange(400) + 0.5) / 400
    across = np.stack([np.full(400, 0.5), -y, y * 20 % 1], 1)
    assert u(across).mean() == pytest.approx(2 * 0.5 + (1 - 0.5**2) / 2, 0.01)


@SLOW
@pytest.mark.parametrize("screening", [0, 1.5])
def test_the_flux_through_a_mesh_is_its_charge(screening, capsys):
    """u is a point charge's, which the screening takes up partly within the cube."""
    exact = f"exp(-{screening}*norm(x - 0.5))/(4*pi*norm(x - 0.5))"
    body = mesh(text_stl(cube()), name="body")
    given = known(exact, domain=outside(body), equation=f"laplace(u) = {screening**2}*u")
    run = solve(given, ["network.sources=300", "trainer.figures=false"]).folder
    assert martnet(capsys, "integrate", run, "dn(u)", "--on", "body", "-o", "c.json")[0] == 0
    found = json.loads(Path("c.json").read_text())
    r = np.sqrt(0.25 + np.add.outer(*2 * [((np.arange(500) + 0.5) / 500 - 0.5) ** 2]))
    expected = 6 * np.mean((1 + screening * r) * np.exp(-screening * r) / (8 * np.pi * r**3))
    assert abs(found["value"] - expected) < found["uncertainty"] + 1e-5 < 5e-3


@pytest.fixture(scope="module")
def rough(tmp_path_factory):
    """With too few sources."""
    return solve(DIPOLE, ["network.sources=1"], folder=tmp_path_factory.mktemp("runs") / "run")


@SLOW
def test_paths_in_open_space_correct_a_rough_model(rough):
    x = torch.tensor([[1.3, 0, 0], [0, -2, 1], [8, 8, 0]], dtype=torch.float64)
    exact = problem(**DIPOLE).exact.scalar(x)
    value, uncertainty = rough.refine(x, tolerance=1e-3)
    assert ((value - exact).abs() < 1.5 * uncertainty).all()
    assert (rough(x) - exact).abs().max() > 3 * uncertainty.max()


@SLOW
def test_it_is_exported_and_drawn(rough, capsys):
    assert (rough.folder / "figures/map.png").exists()
    assert martnet(capsys, "export", rough.folder, "-o", "m.onnx")[0] == 0
    x = np.array([[2.0, 1, 0], [0, 0, 50]])
    (found,) = onnxruntime.InferenceSession("m.onnx").run(None, {"x": x})
    np.testing.assert_allclose(found[:, 0], load(rough.folder)(x), rtol=1e-9)


def test_paths_overrule_rounds_that_claim_too_little():
    made = problem(**DIPOLE)
    model = method(made, "network.sources=100").model
    model.network.correct(1.01 * model.network.correction)
    assert sources_of(model).doubt < 1e-4
    found = estimate_error(made, model, Effort(64, 32), 0)
    assert found["error_estimate"] == pytest.approx(0.01, 0.3)


def test_a_poor_answer_asks_for_more_sources():
    made = problem(**DIPOLE)
    model = method(made, "network.sources=1").model
    model.network.correct(0 * model.network.correction)
    (warning,) = estimate_error(made, model, Effort(64, 32), 0)["warnings"]
    assert re.search(r"about 100.00% .* Raise network.sources", warning)


def test_the_region_is_where_errors_are_measured():
    usual = problem(domain=outside(ball(5, 2))).region
    assert math.exp(usual.interior.log_volume) == pytest.approx(
        4 / 3 * math.pi * (6**3 - 2**3), 1e-2
    )
    x = problem(domain=outside(BALL), region=BOX | {"high": 20}).region.uniform(4000, random())
    assert (x.norm(dim=1).min() > 1, x.min() > -1, x.max() > 19) == (True, True, True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dim": 2}, "far away is not determined"),
        ({"equation": "laplace(u) + u = 0"}, "waves"),
        ({"equation": "laplace(u) = 1"}, "does not fade"),
        ({"equation": "laplace(u) = u - 20"}, "does not fade"),
        ({"equation": "laplace(u) = -lam*u"}, "no eigenproblem"),
        ({"parameters": {"a": {"low": 1, "high": 2}}}, "cannot have ranges"),
        ({"domain": outside()}, "give the bodies"),
        ({"domain": {"shape": "union", "of": [{"shape": "space"}, BALL]}}, "come first"),
    ],
)
def test_what_open_space_does_not_determine_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        check_problem(problem(**{"domain": outside(BALL), "boundary": "u = 0"} | changes))


def test_open_space_needs_its_sources():
    with pytest.raises(InputError, match=r"network\.sources"):
        method(problem(domain=outside(BALL)), "network.sources=0")


def test_only_their_own_setting_turns_the_sources_off():
    assert planned(problem(domain=HOLES), *TINY).followed(Bodies)
    assert not planned(problem(domain=HOLES), "network.sources=0").followed(Bodies)


@SLOW
@pytest.mark.parametrize("domain", [lambda: outside(BALL), lambda: mesh(text_stl(cube()))])
def test_with_time_the_network_learns_there(domain):
    made = method(of_kind("time", domain=domain()), *TINY)
    assert np.isfinite(made.review(0, last=False))
    assert all(term.value.isfinite() for term in made.backward(0).values())


@pytest.mark.slow
def test_a_resumed_run_claims_no_tolerance_that_it_has_not_met(capsys):
    words = ["network.sources=300", "trainer.tolerance=0.1", "trainer.figures=false"]
    run = solve("charged_cube3d", words).folder
    status, _, message = martnet(capsys, "resume", run, "trainer.tolerance=1e-7")
    assert (status, "resuming cannot lower its error" in message) == (2, True)
    for steps, tolerance, reason in (
        (1, 0.2, "the tolerance was met"),
        (2, 1e-7, "no more sources"),
    ):
        words = [f"trainer.tolerance={tolerance}", f"trainer.steps={steps}"]
        status, output, _ = martnet(capsys, "resume", run, *words)
        assert (status, reason in output, "Resuming adds no sources" in output) == (0, True, True)
