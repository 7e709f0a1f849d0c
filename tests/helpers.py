"""Building blocks that many tests share."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from martnet_cli import solve
from martnet_cli.base.random import Random
from martnet_cli.base.team import Team
from martnet_cli.cli.composing import compose_job
from martnet_cli.cli.main import main
from martnet_cli.jets.autograd import gradient_of
from martnet_cli.methods.build import build_method
from martnet_cli.methods.conditional.timed.states import fresh_paths, timed_states
from martnet_cli.methods.eigen.form import plan_modes
from martnet_cli.methods.eigen.gaussian import Gaussian
from martnet_cli.networks.tape import Tape
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.plan import Plan
from martnet_cli.structure.samples import ProblemSamples
from martnet_cli.training.folder import RunFolder
from martnet_cli.training.supply import Supply

CPU = torch.device("cpu")
ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "martnet_cli"]
BALL = {"shape": "ball", "center": 0, "radius": 1}
BOX = {"shape": "box", "low": -1, "high": 1}
NOTCHED = {"shape": "difference", "of": [BOX, {"shape": "box", "low": 0, "high": 2}]}
PLAIN = ["network.shaped=false", "network.blocks=false"]
TINY = [
    "network.widths=[8,4]", "network.degree=2", "network.cross_features=0", "sampler.paths=1000",
    "trainer.figures=false", "trainer.tolerance=0", *PLAIN,
]  # fmt: skip
"""Settings under which a run takes a moment."""
UNTRAINED = [*TINY, "trainer.steps=0", "method.head_solve=false"]


def random(*key):
    return Random(CPU, *key)


def spec(**changes):
    plain = {"dim": 3, "domain": BALL, "equation": "laplace(u) = 0", "boundary": "u = 0"}
    return plain | changes


def problem(**changes):
    return Problem(spec(**changes), CPU)


def of_kind(kind, operator="laplace(u)", **changes):
    """A `steady` problem, one with `time` or one of `modes`, that has this operator."""
    own = {
        "steady": {"equation": f"{operator} = 1"},
        "time": {"equation": f"dt(u) = {operator}", "time": {"end": 0.1}, "initial": "u = 1"},
        "modes": {"equation": f"{operator} = -lam*u"},
    }
    return problem(**own[kind] | changes)


def built_in(name, *overrides):
    return Problem(compose_job([f"problem={name}", *overrides]).problem, CPU)


def method(made, *overrides, team=None):
    """A started method on streamed paths."""
    settings = compose_job([*overrides, "sampler.mode=stream"], own_problem=True).settings
    built = build_method(made, settings, team or Team())
    Supply(built, Path(), None, resuming=False).attach()
    built.start()
    return built


def planned(made, *overrides):
    """The plan for a problem, without the method that would follow it."""
    settings = compose_job(list(overrides), own_problem=True).settings
    if made.is_eigen:
        bell = Gaussian(made.domain.center, torch.eye(made.dim).double())
        return plan_modes(made, settings, bell if made.domain.kind == "space" else None)
    if made.time:
        paths = fresh_paths(made, None, 64, random())
        return Plan(ProblemSamples(made, timed_states(made, paths, 512, random())), settings)
    return Plan(ProblemSamples(made), settings)


def kinds_in(entries):
    return " ".join(entry["kind"] for entry in entries)


def summary_of(given, *overrides):
    return solve(given, ["trainer.figures=false", *overrides]).summary


def martnet(capsys, *words):
    """Run a command in this process: (status, output, errors)."""
    capsys.readouterr()
    status = main([str(word) for word in words])
    return status, *capsys.readouterr()


def shell(*words, **options):
    command = [*COMMAND, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, **options)


def torchrun(*words):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [*launcher, *address, *words], env=environment, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def same_weights(first, second):
    a, b = (RunFolder(folder).checkpoints.latest(CPU)["model"] for folder in (first, second))
    return a.keys() == b.keys() and all(torch.equal(a[name], b[name]) for name in a)


def shaken(model, size=0.3):
    """Give every weight a value, so that no term of a derivative hides behind a zero."""
    with torch.no_grad():
        for index, weight in enumerate(model.parameters()):
            weight += size * random("shake", index).normal(*weight.shape).float()
    return model


def by_autograd(function, x, generator):
    """A function's value, its gradient and the generator applied to it, with none of the jets."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = function(x)
        gradient = gradient_of(value, x, keep_graph=True)
        flux = generator.diffusion.times(gradient)
        trace = sum(gradient_of(flux[:, axis], x)[:, axis] for axis in range(x.shape[1]))
    return value.detach(), gradient.detach(), trace / 2 + generator.transport(gradient.detach())


def assert_jacobian(rows):
    """The tape's Jacobian of some training rows, against differences along a random direction."""
    layers, tape, moved = rows.ansatz.trained_layers(), Tape(), []
    for layer in layers:
        layer.data = layer.data.double()
    matrix, weights = tape.jacobian(rows(tape=tape), layers), parameters_to_vector(layers).detach()
    way = random("way").normal(len(weights))
    for step in (1e-6, -1e-6, 0):
        vector_to_parameters(weights + step * way, layers)
        moved.append(rows().detach())
    differences = (moved[0] - moved[1]) / 2e-6
    assert (matrix @ way - differences).norm() < 1e-5 * differences.norm()
