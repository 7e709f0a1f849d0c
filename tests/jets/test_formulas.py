"""Formulas on jets, against autograd."""

import pytest
import torch

from martnet_cli.formulas.forest import Forest
from martnet_cli.formulas.formula import Scope
from martnet_cli.formulas.functions import ELEMENTWISE, FUNCTIONS
from martnet_cli.formulas.softening import softened
from martnet_cli.formulas.syntax import parse
from martnet_cli.jets.generator import Diffusion, Generator
from martnet_cli.jets.jet import Jet, as_jet
from martnet_cli.jets.noise import Noise, jet_of
from martnet_cli.jets.tangents import Tangent
from tests.helpers import CPU, by_autograd, random

PARAMETERS = {
    "Q": [[1, 2, 0], [0, -1, 3]],
    "a": [1, -2, 0.5],
    "P": [[2, 0, 1], [1, 1, 0]],
    "field": "sin(x[0]*t)",
    "callable": lambda x: x.cumprod(1).sin(),
}
SCOPE = Scope(3, CPU, PARAMETERS, timed=True)
Y = random("jets").uniform(7, 4) * 0.7 + 0.2
ROOT = random("root").normal(7, 4, 4) * torch.tensor([1, 1, 1, 0])[:, None]
DIFFUSIONS = {
    "full": ROOT @ ROOT.mT,
    "constant and full": ROOT[:1] @ ROOT[:1].mT,
    "diagonal": ROOT[:, :, 0].square(),
    "constant": ROOT[:1, :, 0].square(),
}
TEXTS = [
    "log((1 + dot(x, x))/2)*exp(-t)",
    "sum(cos(2*Q @ x))/(1 + t) + mean(x^3)",
    "max(1 - prod(x - 0.7), 0) + prod(erf(x - 0.7)) + norm(x)",
    "max(max(x) - 0.5, 0) + min(a*x) + min(x[0], x[1]^2)",
    "x/norm(x) + a*t",
    "x[0]*a + sin(x[1:] @ [1, 2])",
    "where(x[0] > 0.5 and not x[1] < x[2], t, clip(x[2], 0.3, 0.7)) + sign(sum(x) - 2)",
    "atan2(x[0], x[1] - 0.6)^2*t + 2^x[2] + x[0]^x[1] + max(t, 0.5) + softplus(x[1])",
    "sum(outer(x, x)) + [x[0], t][0] + dot([x[0], 1, x[1]], atan(x))",
    "log(1 + dot([1, 2], (x[1:] - x[:-1])^2*x[1:]))",
    "sin(x[1:]*x[:2])[1:] + (Q @ x)[:1] + x[::-1][:1]",
    "trace(diag(x) @ outer(x, sin(x)) + eye(3)) + sum(outer(x, a) @ x) + x @ outer(x, x) @ a",
    "sum(prod(x^P, 1)) + sum((x - 0.5)^[0, 1, 2]) + mean(Q*x, 0)",
    "sum(linspace(x[0], x[1]^2, 4)^2) + interp(x[2]^2, [0, 0.3, 1], [1, 3, 2])",
    "field*x[1] + sum(callable*x)",
    "sum(grad(x[0]*x[1]^3)*x)",
    "3",
    *(f"{function}(0.9*x*x[0])" for function in ELEMENTWISE),
]


def assert_agrees(function, generator, y=Y):
    mix = random("mix").normal(function(y).shape[1])
    noise = Noise.of(generator, 3, invertible=True)
    jet = as_jet(function(noise.coordinates(y, generator.drift)) @ mix)
    value, gradient, image = by_autograd(lambda z: function(z) @ mix, y, generator)
    found = jet.value, noise.gradient(jet, 3), jet.Lf
    torch.testing.assert_close(found, (value, gradient[:, :3], image))


def generator_of(name):
    return Generator(Diffusion(DIFFUSIONS[name], 4), random("drift").normal(7, 4))


def smooth(text):
    return softened(parse(text, "test"), lambda _: parse("0.3*sqrt(t)", "w"), [])


def test_every_function_is_tried():
    assert set(FUNCTIONS) <= set().union(*(parse(text, "test").ops for text in TEXTS))


@pytest.mark.parametrize("diffusion", DIFFUSIONS)
def test_a_formula_has_the_jet_of_autograd(diffusion):
    for text in TEXTS:
        assert_agrees(Forest([SCOPE.tree(text, "test")], SCOPE), generator_of(diffusion))


@pytest.mark.parametrize("diffusion", DIFFUSIONS)
def test_so_have_several_whose_kinks_are_softened(diffusion):
    assert_agrees(Forest(map(smooth, TEXTS[:7]), SCOPE), generator_of(diffusion))


@pytest.mark.parametrize("zeros", [1, 2, 3])
def test_a_product_may_have_factors_that_vanish(zeros):
    y = Y.clone()
    y[:, :zeros] = 0
    product = Forest([parse("prod(sin(x)*exp(x[0]))", "test")], SCOPE)
    assert_agrees(product, generator_of("full"), y)


def test_a_branch_that_is_not_taken_may_have_no_derivative():
    branches = Forest([parse("where(x[0] > 0.5, sqrt(x[0] - 0.5)*x[1], x[2]^2)", "test")], SCOPE)
    for diffusion in DIFFUSIONS:
        jet = jet_of(branches, Y, generator_of(diffusion), 3)
        assert jet.Lf.isfinite().all()
        assert jet.variance().isfinite().all()


@pytest.mark.parametrize("text", TEXTS[:4])
def test_a_jet_can_be_differentiated_by_weights(text):
    formula, way = Forest([parse(text, "test")], SCOPE), random("way").normal(5, 7, 4)

    def moved(by):
        slopes = Tangent.of(ROOT.permute(2, 0, 1)[:3] + by * way[2:], Y.shape)
        jet = formula(Jet(Y + by * way[0], by * way[1], slopes))
        return (jet.value + jet.Lf + jet.variance()).sum()

    assert torch.autograd.gradcheck(moved, torch.zeros((), dtype=torch.float64).requires_grad_())


def test_a_softened_kink_is_the_mean_over_a_normal_step():
    y = torch.tensor([[0.1, 0, 0, 1]]).double()
    moved = 0.1 + 0.3 * random().normal(400_000)
    found = Forest([smooth("max(x[0], 0)"), smooth("x[0] > 0")], SCOPE)(y)[0]
    assert found.tolist() == pytest.approx(
        [float(v.double().mean()) for v in (moved.relu(), moved > 0)], 1e-2
    )
