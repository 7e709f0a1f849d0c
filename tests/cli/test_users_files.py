"""Names in users' tables are never misread, and their files and runs are never overwritten."""

import json
import logging
import resource
import shutil
from functools import partial
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import torch

from martnet_cli import InputError, load, solve
from martnet_cli.reading.tables import read_column, read_points
from tests.helpers import UNTRAINED, martnet, problem, shell, spec

AT_ONCE = ["trainer.steps=0", "trainer.figures=false", "device=cpu"]
X = np.linspace(0.1, 0.9, 9)
U = 2 * X * (1 - X) / 2 + 0.5 * X
"""The family's solution for q = 2 and sigma = 0.5."""


def family(first, second):
    ranges = {first: {"low": 0.05, "high": 1}, second: {"low": 0.1, "high": 5}}
    line = {"dim": None, "coordinates": ["x"], "domain": {"shape": "box", "low": 0, "high": 1}}
    return spec(**line, parameters=ranges, equation=f"u_xx = -{second}", boundary=f"u = {first}*x")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return solve(family("sigma", "q"), AT_ONCE, folder=tmp_path_factory.mktemp("family")).folder


def table(header, *constants):
    rows = np.column_stack([X, U, *(own + 0 * X for own in constants)])
    np.savetxt("data.csv", rows, delimiter=",", header=header, comments="")
    return "data.csv"


def fitted(capsys, *words):
    status, _, errors = martnet(capsys, "fit", *words, "-o", "fit.json")
    assert status == 0, errors
    return json.loads(Path("fit.json").read_text())["parameters"]


def test_a_column_sigma_beside_a_range_of_that_name(run, capsys):
    status, _, errors = martnet(capsys, "fit", run, table("x,u,sigma", 0.1))
    assert (status, "--sigma noise or --sigma parameter" in errors) == (2, True)
    both, one = pytest.approx({"sigma": 0.5, "q": 2}, 1e-3), pytest.approx({"q": 2}, 1e-3)
    assert fitted(capsys, run, table("x,u,sigma", 0.1), "--sigma=noise") == both
    assert fitted(capsys, run, table("x,u,sigma_u", 0.1)) == both
    assert fitted(capsys, run, table("x,u,sigma", 0.1), "--set=sigma=0.5") == one
    assert fitted(capsys, run, table("x,u,sigma", 0.5), "--sigma=parameter") == one
    assert fitted(capsys, run, table("x,u,sigma,sigma_u", 0.5, 0.1)) == one


def test_a_column_in_another_case_fixes_no_parameter(run, capsys):
    status, _, errors = martnet(capsys, "fit", run, table("x,u,Q (%)", 3))
    assert (status, "'Q (%)' may or may not be the parameter q" in errors) == (2, True)
    status, _, errors = martnet(capsys, "predict", run, "data.csv", "--set=sigma=1")
    assert (status, "took 'Q (%)' as q" in errors) == (0, True)


def test_python_fixes_any_parameter_and_heeds_a_mask(run):
    values = np.ma.masked_greater(np.where(np.arange(9) == 4, 99, U), 50)
    found = load(run).fit(X[:, None], values, sigma=0.1, parameters={"sigma": 0.5})
    assert (found.rows, found.parameters) == (8, pytest.approx({"q": 2}, 1e-3))


def test_ranges_may_be_named_as_pythons_arguments_are():
    u = solve(family("t", "points"), AT_ONCE)
    np.testing.assert_allclose(u(X[:, None], t=0.5, parameters={"points": 2}), U, rtol=1e-3)


def test_greek_names_reach_tables_and_grids(capsys):
    micro = "\N{MICRO SIGN}"
    run = solve(family("θ", micro), AT_ONCE).folder
    Path("x.csv").write_text(f"x,{micro}\n0.5,2\n", "utf-8")
    Path("y.csv").write_text("x\n0.5\n")
    for words in (["x.csv", "--set=θ=0.5"], ["y.csv", f"--set=θ=0.5,{micro}=2"]):
        assert float(martnet(capsys, "predict", run, *words)[1].split()[1]) == pytest.approx(
            0.5, 1e-3
        )
    words = ["--grid=3", "--axes=x", f"--set=θ=0.5,{micro}=2", "--gradient", "-o", "u.vtu"]
    assert martnet(capsys, "predict", run, *words)[0] == 0
    assert "du_dθ" in meshio.read("u.vtu").point_data


def test_fit_replaces_no_picture_but_its_own(run, capsys):
    Path("fit.png").write_text("mine")
    for _ in range(2):
        fitted(capsys, run, table("x,u"))
    assert Path("fit.png").read_text() == "mine"
    assert sorted(own.name for own in Path().glob("*.png")) == ["fit-2.png", "fit.png"]


@pytest.mark.parametrize(
    "words",
    [
        "integrate run u -o run/run.json",
        "integrate run u -o link/summary.json",
        "fit run x.csv -o other/run.json",
        "predict run x.csv -o run/metrics.csv",
        "predict run --grid 2 -o run/paths.h5",
        "verify run --points x.csv -o run/checkpoints/../metrics.csv",
        "predict run x.csv -o ./x.csv",
    ],
)
def test_an_output_never_replaces_a_part_of_a_run_or_the_input(words, sine_run, capsys):
    for name in ("run", "other"):
        shutil.copytree(sine_run, name)
    Path("link").symlink_to("run")
    Path("x.csv").write_text("x,y\n0.5,0.5\n")
    before = {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()}
    status, _, errors = martnet(capsys, *words.split())
    assert (status, "Choose another name" in errors) == (2, True)
    assert {file: file.read_bytes() for file in before} == before


def test_whoever_uses_a_poor_run_is_told(sine_run, capsys, caplog):
    poor = solve("sine2d", UNTRAINED).folder
    for words in (["predict", "--grid=2"], ["integrate", "u"], ["export"]):
        status, _, errors = martnet(capsys, words[0], poor, *words[1:])
        assert (status, "This answer is poor" in errors) == (0, True)
    caplog.clear()
    with caplog.at_level(logging.WARNING):
        load(sine_run)
        assert not caplog.text
        load(poor)
    assert "This answer is poor" in caplog.text


@pytest.mark.slow
def test_a_control_may_share_its_name_with_a_column(capsys):
    given = spec(controls={"uncertainty": {"low": 0, "high": 1}}, dim=1)
    run = solve(given | {"equation": "sup(laplace(u) + uncertainty) = 0"}, AT_ONCE).folder
    words = ["--grid=3", "--control", "--refine=0.1", "-o", "u.h5"]
    assert martnet(capsys, "predict", run, *words)[0] == 0
    with h5py.File("u.h5") as file:
        assert (file["control_uncertainty"][1], file["uncertainty"][1] < 0.1) == (1, True)


@pytest.mark.parametrize(
    ("header", "column", "value"),
    [("time,T", "t", 0), ("T,t", "t", 20), ("T,t [s]", "t", 20), ("t,T (K)", "T", 20)],
)
def test_the_time_and_a_temperature_are_told_apart(header, column, value):
    Path("log.csv").write_text(f"{header}\n0,20\n1800,30\n")
    assert read_column("log.csv", column, "p")[0] == value


def test_a_temperature_is_no_time():
    Path("log.csv").write_text("clock,T\n0,20\n1800,30\n")
    with pytest.raises(InputError, match="no column is named 't'"):
        read_column("log.csv", "t", "p")


@pytest.mark.parametrize("mark", [" ", ",", ";"])
def test_a_short_row_does_not_shift_its_cells(mark):
    Path("log.csv").write_text("time T2 T note\n0 1 20 ok\n1800 30\n".replace(" ", mark))
    with pytest.raises(InputError, match="line 3 has 2 cells"):
        read_column("log.csv", "T2", "p")
    last = "nan" if mark == " " else ""
    Path("log.csv").write_text(f"time T2 T note\n0 1 20 ok\n1800 2 {last}\n".replace(" ", mark))
    assert read_column("log.csv", "T2", "p").tolist() == [1, 2]


def test_points_that_may_group_thousands_are_refused():
    Path("log.csv").write_text("time;T\n0;20\n1.800;30\n")
    with pytest.raises(InputError, match="decimals or thousands"):
        read_column("log.csv", "time", "p")
    Path("log.csv").write_text("time;T\n0.000;20\n1.800;30\n")
    assert read_column("log.csv", "time", "p").tolist() == [0, 1.8]


def with_balls(text, condition, **changes):
    Path("balls.csv").write_text(text, "utf-8")
    parts = [{"shape": "box", "low": -9, "high": 9}, {"shape": "balls", "file": "balls.csv"}]
    domain = {"shape": "difference", "of": parts}
    return problem(domain=domain, boundary=f"u = {condition}", **{"dim": 2} | changes)


@pytest.mark.parametrize(
    ("header", "condition", "changes", "value"),
    [
        ("x,y,R,V", "V/R", {}, 3.5),
        ("x,y,radius,V", "g", {"parameters": {"f": "V + radius", "g": "2*f"}}, 18),
        ("r,z,radius,V", "V", {"dim": None, "coordinates": ["r", "z"]}, 7),
        ("x [µm],y [um],r [μm],V [mV]", "V*d", {}, 14),
    ],
)
def test_the_columns_of_balls_reach_their_formulas(header, condition, changes, value):
    made = with_balls(f"{header}\n1,0,2,7\n", condition, **changes)
    points, _ = made.domain.touch(torch.tensor([[3.0, 0]]).double(), torch.tensor([4]))
    assert (points.x[0, 0], made.boundary.at(points).value) == (3, value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,radius,d\n0,0,1,7\n", "d is the dimension"),
        ("x [um],y [um],radius [nm]\n0,0,1\n", "differ in their units"),
        ("x,y,radius\nm,m,mm\n0,0,1\n", "differ in their units"),
    ],
)
def test_balls_that_could_be_misread_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        with_balls(text, "d")


def test_points_in_two_units_get_a_warning(caplog):
    Path("x.csv").write_text("x [m],y [mm]\n1,2\n")
    assert next(read_points("x.csv", 2)).tolist() == [[1, 2]]
    assert "differ in their units" in caplog.text


@pytest.mark.parametrize("limit", [1000, 30_000])
def test_hdf5_on_a_full_disk_is_a_message(limit, sine_run):
    full = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (limit, limit))
    done = shell("predict", sine_run, "--grid=100", "-o", "u.h5", preexec_fn=full)
    assert (done.returncode, done.stderr.count("\n"), list(Path().iterdir())) == (1, 1, [])
    assert "File too large" in done.stderr
