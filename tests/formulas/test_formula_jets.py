import pytest
import torch

from martnet_cli.formulas.formula import Scope
from martnet_cli.formulas.formula_jet import FormulaJets
from martnet_cli.formulas.jet import FeatureJet
from martnet_cli.formulas.operator import Diffusion, Generator
from martnet_cli.formulas.softening import softened
from martnet_cli.formulas.syntax import parse
from tests.helpers import CPU, random

SCOPE = Scope(3, CPU, {"Q": [[1, 2, 0], [0, -1, 3]], "a": [1, -2, 0.5]}, timed=True)
Y = random("jets").uniform(7, 4) + 0.2
ROOT = random("root").normal(7, 4, 4) * torch.tensor([1, 1, 1, 0])[:, None]
DIFFUSIONS = [ROOT @ ROOT.mT, ROOT[:, :, 0].square(), ROOT[:1, :, 0].square()]


def smooth(text):
    return softened(parse(text, "test"), lambda _: parse("0.3*sqrt(t)", "w"), [])


@pytest.mark.parametrize("diffusion", DIFFUSIONS)
@pytest.mark.parametrize(
    "text",
    [
        "log((1 + dot(x, x))/2)*exp(-t)",
        "sum(cos(2*Q @ x))/(1 + t) + mean(x^3)",
        "max(1 - prod(x - 0.7), 0)",
        "max(max(x) - 1, 0) + min(a*x)",
        "x/norm(x) + a*t",
        "x[0]*a + sin(x[1:] @ [1, 2])",
        "where(x[0] > 0.5 and not x[1] < x[2], t, clip(x[2], 0.3, 0.9)) + sign(sum(x) - 2)",
        "atan2(x[0], x[1])^t + 2^x[2] + max(t, 0.5)",
        "sum(outer(x, x)) + [x[0], t][0]",
        "log(1 + dot([1, 2], (x[1:] - x[:-1])^2*x[1:]))",
        "sin(x[1:]*x[:2])[1:] + (Q @ x)[:1] + x[::-1][:1]",
        "3",
    ],
)
def test_they_agree_with_autograd(text, diffusion):
    jets = FormulaJets([smooth(text), smooth("x*t")], SCOPE)
    generator = Generator(Diffusion(diffusion, 4), random("drift").normal(7, 4))
    found, expected = jets(Y, generator), FeatureJet.of(jets.values, Y, generator)
    torch.testing.assert_close((found.value, found.image), (expected.value, expected.image))
    torch.testing.assert_close(found.gradient[..., :3], expected.gradient[..., :3])


def test_a_softened_kink_is_the_mean_over_a_normal_step():
    y = torch.tensor([[0.1, 0, 0, 1]]).double()
    moved = 0.1 + 0.3 * random().normal(400_000)
    found = FormulaJets([smooth("max(x[0], 0)"), smooth("x[0] > 0")], SCOPE).values(y)[0]
    assert found.tolist() == pytest.approx(
        [float(v.double().mean()) for v in (moved.relu(), moved > 0)], 1e-2
    )
