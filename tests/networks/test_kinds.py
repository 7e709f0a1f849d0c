"""Every kind of feature against autograd. A new kind fails here until some problem gives it."""

import json
from functools import cache

import onnxruntime
import pytest
import torch

from martnet_cli.jets.generator import Diffusion, Generator
from martnet_cli.jets.jet import as_jet
from martnet_cli.jets.noise import coordinates_jet, doob_transform
from martnet_cli.methods.conditional.form import steady_form
from martnet_cli.methods.conditional.timed.form import timed_form
from martnet_cli.methods.eigen.form import modes_form
from martnet_cli.networks.build import build_model
from martnet_cli.networks.features.feature import Factor, Feature
from martnet_cli.networks.features.kinds import KINDS
from martnet_cli.reporting.export import export_model
from martnet_cli.structure.pairs import add_pairs
from tests.helpers import (
    BOX,
    NOTCHED,
    TINY,
    built_in,
    by_autograd,
    method,
    of_kind,
    planned,
    problem,
    random,
)

PEAK = "1e3*exp(-sum((x + 0.3)^2)/1e-3)"
LAYERED = "div(where(x[0] + x[1]^2/4 < 0.2, 1, 9)*grad(u))"
EGG = {"shape": "level", "inside": "dot([1, 2, 3], x^2) < 0.3", "low": -1, "high": 1}
SPACE = {"domain": {"shape": "space"}, "boundary": None}
HOT = [{"part": "x0_low", "condition": "u = (x[1] > 0.2)"}, "u = 0"]
RANGED = {"parameters": {"k": {"low": 1, "high": 2}}}
FORMS = {"steady": steady_form, "time": timed_form, "modes": modes_form}


def formed(made):
    """The model that the plan gives, and points of its own."""
    plan = planned(made, *TINY, "network.degree=4", "network.shaped=false")
    spec = json.loads(json.dumps(FORMS[plan.samples.kind](plan)))
    domain = made.time.domain if made.time else made.domain
    return build_model(domain, spec, random()), plan.samples.states[:12]


def with_pairs():
    model, x = formed(made := of_kind("steady", "laplace(u) + x[0]*x[3]", dim=6, domain=BOX))
    assert add_pairs(made, model.network, 100)
    return model, x


def with_sources(operator, dim):
    domain = {"shape": "difference", "of": [{"shape": "space"}, BOX]}
    made = problem(dim=dim, domain=domain, equation=f"{operator} = 0", boundary="u = 1")
    return method(made, "network.sources=60").model, made.region.uniform(12, random())


def reviewed(made, *words):
    built = method(made, *TINY, *words)
    built.review(0, last=False)
    return built.answer, made.region.uniform(12, random())


MODELS = {
    "steady plate": lambda: formed(
        of_kind("steady", f"{LAYERED} + {PEAK}", dim=2, domain=NOTCHED, boundary=HOT)
    ),
    "plate with time": lambda: formed(
        of_kind("time", f"{LAYERED} + t*{PEAK}", dim=2, domain=NOTCHED, boundary=HOT)
    ),
    "family with time": lambda: formed(
        of_kind("time", f"k*laplace(u) + {PEAK}", dim=2, domain=NOTCHED, **RANGED)
    ),
    "family of ridges": lambda: formed(of_kind("steady", dim=6, boundary="u = k*x[0]", **RANGED)),
    "modes of a plate": lambda: formed(of_kind("modes", LAYERED, dim=2, domain=NOTCHED)),
    "modes of a box": lambda: formed(of_kind("modes", domain=BOX)),
    "option": lambda: formed(of_kind("time", initial="u = max(sum(x), 0)", region=BOX, **SPACE)),
    "quenched ball": lambda: formed(of_kind("time")),
    "pipe": lambda: formed(
        of_kind("steady", domain={"shape": "difference", "of": [BOX | {"periodic": [0]}, EGG]})
    ),
    "ridges": lambda: formed(of_kind("steady", dim=6, boundary="u = sin(sum(x))")),
    "screened bodies": lambda: with_sources("laplace(u) - 2*u", 4),
    "bodies": lambda: with_sources("div([1, 2, 3]*grad(u)) - exp(-dot(x, x))*u", 3),
    "pairs": with_pairs,
    "atom": lambda: formed(built_in("helium6d")),
    "molecule": lambda: formed(built_in("hydrogen_molecule6d")),
    "separated": lambda: reviewed(of_kind("steady", dim=2, domain=BOX), "trainer.tolerance=1e-4"),
    "products": lambda: reviewed(of_kind("modes", dim=2, domain=BOX, eigenpairs=2)),
    "paper": lambda: reviewed(built_in("fokker_planck5d"), "method=paper", "method.batch=20"),
}


@cache
def model_of(name):
    return MODELS[name]()


def features_of(model):
    """With those that others are made of."""
    return [own for own in model.modules() if isinstance(own, Feature) and own.size]


def any_generator(feature, x, rank):
    """A diffusion and a drift that vary. Time has no diffusion, and parameters neither."""
    count, dim = x.shape
    root = random("root").normal(count, dim, dim)
    if hasattr(feature.domain, "given"):
        root[:, -1] = 0
    ranges = slice(feature.domain.space.moving, feature.domain.space.dim)
    drift = random("drift").normal(count, dim)
    root[:, ranges] = drift[:, ranges] = 0
    matrix = root @ root.mT
    if rank == 1:
        matrix = matrix.diagonal(dim1=1, dim2=2)
    return Generator(Diffusion(matrix, dim), drift)


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-8 * float(expected.abs().max()))


@pytest.mark.parametrize("rank", [1, 2], ids=["diagonal", "full"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_feature_has_the_jet_of_autograd(kind, rank):
    checked = 0
    for model, points in map(model_of, MODELS):
        for feature in (own for own in features_of(model) if own.entry["kind"] == kind):
            x, checked = points[:, : feature.domain.dim], checked + 1
            generator, moving = any_generator(feature, x, rank), feature.domain.coordinates.moving
            # A random sum stands for all of its functions.
            mix = random("mix").normal(feature.size, 1)
            value, gradient, image = by_autograd(lambda y: (feature(y) @ mix)[:, 0], x, generator)  # noqa: B023
            seed = coordinates_jet(x, generator, moving)
            for jet in (feature(seed) @ mix, feature.mixed(seed, mix)):
                jet = as_jet(jet[:, 0])
                assert_close(jet.value, value)
                assert_close(jet.Lf, image)
                assert_close(jet.variance(), generator.diffusion.along(gradient))
            if isinstance(feature, Factor):
                value, gradient, image = by_autograd(feature.log, x, generator)
                pushed, rate = doob_transform(feature.log, x, generator, moving)
                assert_close(pushed.drift - generator.drift, generator.diffusion.times(gradient))
                assert_close(rate, image + generator.diffusion.along(gradient) / 2)
        if checked > 2:
            break
    assert checked


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plate with time", "modes of a plate"])
def test_a_model_with_all_its_columns_is_exported(name, tmp_path):
    model, x = MODELS[name]()
    model.network.correct(1e-2 * random().normal(*model.network.correction.shape))
    export_model(model, tmp_path / "m.onnx")
    (found,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"x": x.numpy()})
    torch.testing.assert_close(torch.tensor(found), model.evaluate(x), rtol=1e-4, atol=1e-4)
