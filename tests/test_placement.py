"""Every kind of problem and every command, on a simulated GPU."""

import io
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.gpu.kinds import KINDS
from martnet_cli import load, solve
from martnet_cli.base.random import DeviceRandom, Random
from martnet_cli.cli.composing import compose_job
from martnet_cli.methods.build import RIVALS
from martnet_cli.problem.problem import Problem
from martnet_cli.training.folder import RunFolder
from martnet_cli.training.placement import placed
from tests.helpers import CPU, ROOT, TINY, martnet, spec, summary
from tests.simulated_gpu import GPU, PlacementError, simulated_gpu

SLOW = pytest.mark.slow
HALVES = ["k.size=2", "left=[0,0.5]", "right=[0.5,1]", "bottom=[0,0]", "top=[1,1]"]
RUNS = {kind: words.split() for kind, words in KINDS.items()} | {
    "A family in blocks": [
        "problem=conductor_family2d",
        *(f"problem.parameters.{o}" for o in HALVES),
    ],
    "A mesh in open space": ["problem=charged_cube3d", "network.sources=200"],
    "A torus": ["problem=schrodinger_torus10d"],
    "Excited states": ["problem=square_modes2d", "network.separation=false", *TINY],
    "A corner": ["problem=lshape_eigen2d", *TINY],
    "Natural faces": ["problem=heston2d"],
    "The paper's eigenproblem": ["problem=fokker_planck5d", "method=paper", "method.batch=20"],
    "FBSNN": ["problem=hjb100d", "problem.dim=3", "method=fbsnn"],
    "The semigroup method": ["problem=schrodinger_torus10d", "method=semigroup"],
}
QUICK = ("Steady, by a solve", "Separation", "Exercise dates", "Excited states", "FBSNN")
BRIEFLY = ["trainer.max_seconds=1e-3", "trainer.figures=false"]
"""A run then takes one step, and judges it with the fewest paths."""


@pytest.fixture
def gpu():
    with simulated_gpu() as simulated:
        yield simulated


def ran(capsys, *words):
    status, output, errors = martnet(capsys, *words)
    assert status == 0, errors
    return output


def predicted(capsys, *words):
    return np.loadtxt(io.StringIO(ran(capsys, "predict", *words)), delimiter=",", skiprows=1)


def save_points(folder):
    problem = RunFolder(folder).problem(CPU)
    np.save("x.npy", problem.anywhere(3, Random(CPU))[:, : problem.dim].numpy())
    return problem


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x.numpy(),
        lambda x: np.asarray(x),
        lambda x: x + torch.ones(3),
        lambda x: x @ torch.from_numpy(np.ones(3, np.float32)),
        lambda x: torch.stack([x[0], torch.tensor(1.0)]),
        lambda x: torch.ones(3)[x.long()],
        lambda x: torch.zeros(3).add_(x.sum()),
        lambda x: x.cpu().square() + x,
        lambda x: torch.rand(3, device=x.device, generator=torch.Generator()),
    ],
)
def test_the_simulation_refuses_what_cuda_does(fault, gpu):
    x = torch.ones(3, device=GPU)
    assert (x.device, x.cpu().device) == (GPU, CPU)
    assert (x[torch.arange(2)] * torch.tensor(2.0)).cpu().numpy().tolist() == [2, 2]
    with pytest.raises(PlacementError):
        fault(x)


def test_a_key_fixes_the_numbers_on_every_device_unless_the_device_draws_them(gpu):
    def drawn(stream, device):
        return stream(device, "key").normal(5).tolist()

    assert drawn(Random, GPU) == drawn(Random, CPU) == drawn(DeviceRandom, CPU)
    assert drawn(DeviceRandom, GPU) != drawn(Random, GPU)


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=() if kind in QUICK else SLOW) for kind in RUNS]
)
def test_each_kind_trains_predicts_and_resumes_across_devices(kind, gpu, capsys):
    first = 600 if kind == "A shock" else 10  # a very poor answer to it could not be refined
    ran(capsys, "train", *RUNS[kind], f"trainer.steps={first}", "device=cuda", "hydra.run.dir=run")
    assert summary("run")["device"] == "cuda:0"
    problem, words = save_points("run"), ["run", "x.npy", "--gradient"]
    on_gpu, on_cpu = (predicted(capsys, *words, "--device", own) for own in ("cuda", "cpu"))
    assert np.isfinite(on_cpu).all()
    np.testing.assert_array_equal(on_gpu, on_cpu)
    if not problem.is_eigen and summary("run")["method"] not in RIVALS:
        ran(capsys, "predict", *words, "--refine=0.1", "--max-seconds=0.5", "--device=cuda")
    for steps, device in ((first + 10, "cpu"), (first + 20, "cuda")):
        said = ran(capsys, "resume", "run", f"device={device}", f"trainer.steps={steps}", *BRIEFLY)
        assert summary("run")["device"].startswith(device)
        assert "was made with another" not in said


@pytest.mark.parametrize(
    ("words", "device"),
    [
        ("problem=pbe20d", CPU),
        ("problem=pbe20d device=cuda", GPU),
        ("problem=pbe20d problem.dim=1000", GPU),
        ("problem=pbe20d problem.dim=1000 device=cpu", CPU),
        ("experiment=paper_pbe20d", GPU),
        ("experiment=paper_pbe20d method.batch=50", CPU),
        ("experiment=paper_pbe20d trainer.steps=100", CPU),
        ("experiment=paper_fokker_planck5d", GPU),
    ],
)
def test_only_a_large_run_goes_to_the_gpu_by_itself(words, device, gpu):
    job = compose_job(words.split())
    assert placed(partial(Problem, job.problem), job.settings).device == device


@pytest.mark.slow
def test_a_paced_run_goes_on_with_its_own_paths_on_another_device(gpu, capsys):
    equation = "problem.equation=exp(3*x[0])*laplace(u) = 1"
    words = [equation, "problem.exact=null", *TINY, "sampler.paths=auto"]
    for device, other in (("cuda", "cpu"), ("cpu", "cuda")):
        run = solve("sine2d", [*words, f"device={device}", "trainer.steps=1"]).folder
        assert b'"paced": true' in (run / "paths.h5").read_bytes()
        assert "paths.h5" not in ran(capsys, "resume", run, f"device={other}", "trainer.steps=2")


def test_the_commands_of_a_steady_run(sine_run, gpu, capsys):
    shutil.copytree(sine_run, "run")
    save_points("run")
    ran(capsys, "predict", "run", "--grid=5", "-o", "table.csv", "--device=cpu")
    for words in (
        ["check", "problem=sine2d", "device=cuda"],
        ["check", "problem=cylinder3d", "device=cuda"],
        ["paths", "problem=sine2d", "sampler.paths=100", "device=cuda"],
        ["predict", "run", "--grid=5", "-o", "grid.vtu", "--device=cuda"],
        ["predict", "run", "--grid=5", "--log", "-o", "grid.h5", "--device=cuda"],
        ["integrate", "run", "u^2", "--device=cuda"],
        ["integrate", "run", "dn(u)", "--on=boundary", "--refine=0.1", "--device=cuda"],
        ["verify", "run", "--paths=4", "--device=cuda"],
        ["verify", "run", "--points=x.npy", "--paths=4", "--device=cuda"],
        ["verify", "run", "--against=table.csv", "--device=cuda"],
    ):
        gpu.calls.clear()
        ran(capsys, *words)
        assert gpu.calls, words


@SLOW
@pytest.mark.parametrize("name", ["investor10d", "american_put10d", "bermudan1d"])
def test_the_commands_of_a_run_with_time(name, gpu, capsys):
    ran(capsys, "train", f"problem={name}", *BRIEFLY, "device=cuda", "hydra.run.dir=run")
    save_points("run")
    ran(capsys, "check", f"problem={name}", "device=cuda")
    ran(capsys, "simulate", "run", "--paths=16", "--steps=4", "--device=cuda")
    ran(capsys, "verify", "run", "--points=x.npy", "--paths=4", "--device=cuda")
    ran(capsys, "integrate", "run", "u", "--time=0.5", "--device=cuda")
    controls = ["--control"] * (name == "investor10d")
    ran(capsys, "predict", "run", "--grid=3", "--time=0.5", *controls, "--device=cuda")


def test_a_gpus_run_is_reported_and_exported_without_one(capsys):
    words = ["train", "-m", "problem=sine2d", "seed=0,1", *TINY, *BRIEFLY, "hydra.sweep.dir=sweep"]
    with simulated_gpu():
        ran(capsys, *words, "device=cuda")
    ran(capsys, "report", "sweep")
    ran(capsys, "report", "sweep/0")
    assert Path(ran(capsys, "export", "sweep/0").strip()).exists()


def test_a_callable_may_use_numpy(gpu):
    parameters = {
        "g": lambda x: torch.from_numpy(np.sin(x.numpy()[:, 0]) * np.exp(x.numpy()[:, 1]))
    }
    given = spec(dim=2, parameters=parameters, boundary="u = g")
    u = solve(given, ["device=cuda", "trainer.figures=false", "sampler.paths=1000"])
    assert u([0.3, 0.2]) == pytest.approx(np.sin(0.3) * np.exp(0.2), rel=1e-3)


@pytest.mark.slow
def test_a_family_is_fitted_and_answers_where_its_points_are(gpu, capsys):
    parameters = {"a": {"low": 1, "high": 2}}
    given = spec(dim=1, parameters=parameters, equation="laplace(u) = -2*a")
    u, x = solve(given, ["device=cuda", "trainer.steps=0"]), np.linspace(-0.9, 0.9, 20)[:, None]
    values = 1.5 * (1 - x[:, 0] ** 2)
    assert u.fit(x, values).parameters["a"] == pytest.approx(1.5, rel=1e-3)
    np.savetxt("data.csv", np.c_[x, values], delimiter=",", header="x0,u", comments="")
    ran(capsys, "fit", u.folder, "data.csv", "--device=cuda")
    for device in (CPU, GPU):
        points = torch.tensor(x, device=device)
        answers = [u(points, a=1.5), u.gradient(points, a=1.5), *u.refine(points, None, 0.1, a=1.5)]
        assert {own.device for own in answers} == {device}
        assert u.fit(points, answers[0]).parameters["a"] == pytest.approx(1.5, rel=1e-3)


@pytest.mark.slow
def test_eigenvalues_come_as_their_parameters_do(gpu):
    given = spec(
        dim=1, parameters={"a": {"low": 0, "high": 1}}, equation="-laplace(u) + a*u = lam*u"
    )
    u = solve(given, ["device=cuda", "trainer.figures=false"])
    assert u.eigenvalues_at(a=[0.5])[0, 0] == pytest.approx(np.pi**2 / 4 + 0.5, rel=1e-6)
    for device in (CPU, GPU):
        assert u.eigenvalues_at(a=torch.tensor([0.5], device=device)).device == device


def test_every_stored_sample_opens_on_a_gpu(gpu):
    runs = sorted(file.parent for file in (ROOT / "tests/fixtures").glob("*/*/run.json"))
    assert runs
    for run in runs:
        models = [RunFolder(run).model(device)[0] for device in (CPU, GPU)]
        on_cpu, on_gpu = (own.evaluate(own.domain.center[None] + 0.01).cpu() for own in models)
        np.testing.assert_array_equal(on_gpu, on_cpu)
    assert load(runs[0], device="cuda")._model.domain.device == GPU
