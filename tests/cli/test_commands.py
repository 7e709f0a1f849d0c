import io
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.image import imread

from martnet_cli import load
from martnet_cli.cli.choices import group_options
from martnet_cli.cli.composing import compose_job
from martnet_cli.cli.usage import COMMANDS
from tests.helpers import TINY, martnet, shell, summary

MINE = """\
dim: 2
domain: {shape: ball, center: 0, radius: 1e0}
parameters:
  c: {file: my data.csv}
equation: −laplace(u) = 4 × c[0] + 0*π²
boundary: u = 0
exact: c[0]*(1 - dot(x, x))
"""


def table(text):
    return np.genfromtxt(io.StringIO(text), delimiter=",", names=True, ndmin=1)


@pytest.mark.slow
def test_a_users_problem_from_an_awkward_place(monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    folder = Path("é a=b")
    folder.mkdir()
    (folder / "pbe20d.yml").write_bytes(MINE.replace("\n", "\r\n").encode("utf-16"))
    (folder / "my data.csv").write_text("c;d\n1,5;2\n")
    done = shell(
        "train", "problem=~/é a=b/pbe20d.yml", "network.degree=4", "hydra.run.dir=~/run é=1"
    )
    assert done.returncode == 0, done.stderr
    assert "rel_l2" in done.stdout
    assert not {"\r", "\x1b"} & set(done.stderr)
    run = Path("run é=1").rename("moved")
    assert {".hydra", "checkpoints", "figures", "metrics.csv", "train.log"} < {
        f.name for f in run.iterdir()
    }
    for file in folder.iterdir():
        file.unlink()
    assert load(run)([0, 0]) == pytest.approx(1.5)
    (run / "figures/map.png").unlink()
    assert martnet(capsys, "report", run)[0] == 0
    assert all(
        imread(run / f"figures/{name}.png").std() > 0.05 for name in ("map", "solution", "history")
    )


@pytest.mark.parametrize(
    ("override", "key", "expected"),
    [
        ("problem.exact=max(x[0], 1)^2 + sin(x[1])", "exact", "max(x[0], 1)^2 + sin(x[1])"),
        ("problem.boundary=dn(u) + u = 0", "boundary", "dn(u) + u = 0"),
        ("problem.exact_eigenvalues=[2*pi^2, 1e-3]", "exact_eigenvalues", ["2*pi^2", 1e-3]),
        ("problem.domain={shape: ball, radius: 2*π}", "domain", {"shape": "ball", "radius": "2*π"}),
        (
            "problem.boundary=[{part: a, condition: u = 0}]",
            "boundary",
            [{"part": "a", "condition": "u = 0"}],
        ),
        ("problem.manufactured=true", "manufactured", True),
    ],
)
def test_formulas_in_overrides_need_no_quotes_of_hydras(override, key, expected):
    assert compose_job(["problem=pbe20d", override]).problem[key] == expected


@pytest.mark.slow
def test_every_option_of_every_group_composes():
    options = group_options()
    words = [
        f"{group}={name}"
        for group, names in options.items()
        if group != "problem"
        for name in names
    ]
    jobs = [compose_job(["problem=sine2d", word]).settings for word in words]
    assert {settings.method.name for settings in jobs} == set(options["method"])


def test_the_papers_settings_come_with_its_method_and_yield_to_a_choice():
    settings = compose_job(["problem=pbe100d", "method=paper"]).settings
    assert (settings.network.widths, settings.sampler.dt, settings.optimizer.name) == (
        [128, 32],
        0.005,
        "adamax",
    )
    chosen = compose_job(["problem=pbe100d", "method=paper", "network=gated"]).settings.network
    assert (chosen.body, chosen.widths) == ("gated", "auto")
    assert compose_job(["problem=pbe100d"]).settings == compose_job(["problem=sine2d"]).settings


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("trian", "Did you mean 'train'"),
        ("train", "problem=pbe20d"),
        ("train pbe20d", "problem=pbe20d"),
        ("train problem=pbe2d", "Did you mean 'pbe20d'"),
        ("train problem=gone.yaml", "no file gone.yaml"),
        ("train problem=sine2d method=papr", "Did you mean 'paper'"),
        ("train problem=sine2d trainer.step=1", "Did you mean 'trainer.steps'"),
        ("train problem=sine2d trainer.steps=-1", "trainer.steps: -1 is not accepted"),
        ("train problem=sine2d sampler.mode=strem", "'store' or 'stream'"),
        ("train problem=sine2d seed=1,2", "Add -m"),
        ("train problem=pbe20d problem.parameters.omga=3", "Did you mean 'omega'"),
        ("train problem=sine2d problem.dmi=3", "Did you mean 'dim'"),
        ("train problem=sine2d device=cuda:99", "device=cpu"),
        ("train problem=sine2d sampler.start=[5,5]", "not inside"),
        ("train problem=sine2d sampler.paths=100000000000000", "sampler.mode=stream"),
        ("train problem=sine2d network.widths=[1000000,1000000]", "network.widths"),
        ("train problem=sine2d method=paper sampler.paths=10", "method.batch"),
        ("train experiment=paper_pbe2d", "Did you mean 'paper_pbe20d'"),
        ("paths problem=fokker_planck5d", "method=paper"),
        ("predict nowhere points.csv", "not a run's folder"),
        ("predict", "required"),
        ("report .", "holds no run"),
    ],
)
def test_bad_input_gets_status_2_a_remedy_and_no_files(line, message, capsys):
    status, output, errors = martnet(capsys, *line.split())
    assert (status, output) == (2, "")
    assert message in errors
    assert errors.count("\n") == 1
    assert not list(Path().glob("outputs/*"))


def test_check(capsys):
    status, output, _ = martnet(capsys, "check", "problem=insulated_plate2d")
    assert status == 0
    assert "part x0_low: Dirichlet" in output
    assert "Neumann, dn(u) = 0   (71." in output
    wrong = ["problem=sine2d", "problem.exact=2*prod(sin(pi*x))"]
    status, output, _ = martnet(capsys, "check", *wrong)
    assert (status, "does not satisfy the equation" in output) == (2, True)
    status, output, _ = martnet(capsys, "train", *wrong, *TINY, "trainer.steps=0")
    assert (status, "Warning: exact does not satisfy" in output) == (0, True)


def test_train_reuses_the_file_that_paths_made(capsys):
    words = ["problem=sine2d", *TINY, "trainer.steps=1", "sampler.file=p.h5"]
    assert martnet(capsys, "paths", *words)[:2] == (0, "p.h5\n")
    written = Path("p.h5").stat().st_mtime_ns
    assert martnet(capsys, "train", *words, "seed=4", "hydra.run.dir=run")[0] == 0
    assert summary("run")["seed"] == 4
    assert martnet(capsys, "paths", *words, "sampler.seed=1")[0] == 2
    assert "another domain" in martnet(capsys, "train", *words, "problem.dim=3")[2]
    assert Path("p.h5").stat().st_mtime_ns == written


def test_predict(sine_run, capsys):
    Path("p.csv").write_text("x,y\n0.5,0.25\n3,0\n1,0.5\n-2,0\n")
    status, output, errors = martnet(capsys, "predict", sine_run, "p.csv", "--gradient")
    rows = table(output)
    assert (status, rows.dtype.names) == (0, ("u", "du_dx0", "du_dx1"))
    np.testing.assert_allclose(rows["u"], [0.5**0.5, np.nan, 0, np.nan], atol=1e-4)
    np.testing.assert_allclose(rows["du_dx0"], [0, np.nan, -np.pi, np.nan], atol=1e-2)
    assert errors.count("Warning: 2 of 4 points") == errors.count("\n") == 1
    for name in ("u.csv", "u.npy", "u.h5"):
        assert martnet(capsys, "predict", sine_run, "p.csv", "-o", name)[:2] == (0, "")
    with h5py.File("u.h5") as handle:
        for found in (
            table(Path("u.csv").read_text())["u"],
            np.load("u.npy")[:, 0],
            handle["u"][()],
        ):
            np.testing.assert_array_equal(found, rows["u"])
    assert martnet(capsys, "predict", sine_run, "p.csv", "-o", "p.csv")[0] == 2


def test_predict_names_the_modes(modes_run, capsys):
    Path("p.csv").write_text("0.25 0.5\n")
    rows = table(martnet(capsys, "predict", modes_run, "p.csv", "--log")[1])
    assert rows.dtype.names == ("log_u", "log_u2", "log_u3", "log_u4")
    assert rows["log_u"] == pytest.approx(np.log(0.5**0.5), abs=1e-4)
    assert "boundary value problems only" in martnet(capsys, "verify", modes_run)[1]


def test_verify_corrects_a_poor_run(capsys):
    words = ["problem=pbe20d", "problem.dim=3", *TINY, "trainer.steps=0", "hydra.run.dir=run"]
    martnet(capsys, "train", *words, "method.head_solve=false")
    output = martnet(capsys, "verify", "run", "--paths", 8)[1]
    assert float(output.split()[1]) == pytest.approx(summary("run")["errors"]["rel_l2"], rel=0.25)
    x = np.array([[0, 0, 0], [0.5, -0.7, 0.2], [1, 0, 0], [2, 0, 0]])
    np.savetxt("p.txt", x)
    rows = table(martnet(capsys, "verify", "run", "--points", "p.txt")[1])
    exact, inside = np.cos(2 * x[:3]).sum(1), rows[:3]
    assert (abs(inside["feynman_kac"] - exact) < 4 * inside["standard_error"] + 2e-3).all()
    assert abs(rows["u"][0] - 3) > 10 * rows["standard_error"][0]
    assert np.isnan(rows["feynman_kac"][3])


def test_help_and_completion_do_not_load_torch():
    lines = [
        ["--help"],
        ["--version"],
        ["completion", "bash"],
        *([name, "-h"] for name in COMMANDS),
    ]
    script = (
        "import sys; from martnet_cli.cli.main import main\n"
        f"assert not any(main(words) for words in {lines})\n"
        "assert not {'torch', 'hydra', 'numpy'} & set(sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "sine_gordon100d" in done.stdout


@pytest.mark.parametrize(
    ("line", "completed"),
    [
        ("pre", "predict "),
        ("train problem=pbe1", "pbe100d "),
        ("train problem=pbe20d trainer.tol", "trainer.tolerance="),
        ("predict 'my run' p.csv --gra", "--gradient "),
        ("predict run --ma", "--max-seconds "),
        ("predict ru", ""),
    ],
)
def test_completion(line, completed):
    """As the script for bash asks for it."""
    asked = {"COMP_LINE": f"martnet {line}", "COMP_POINT": str(len(line) + 8)}
    asked |= {"_ARGCOMPLETE": "1", "_ARGCOMPLETE_COMP_WORDBREAKS": " ="}
    shell(env=os.environ | asked | {"_ARGCOMPLETE_STDOUT_FILENAME": "found"})
    assert Path("found").read_text() == completed
