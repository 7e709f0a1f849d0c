import pytest
import torch

from martnet_cli.formulas import ito
from martnet_cli.formulas.formula import Formula, Scope
from martnet_cli.formulas.noise import Noise
from martnet_cli.formulas.operator import Diffusion, Generator, differentiate
from martnet_cli.formulas.program import NoRuleError, Program
from martnet_cli.formulas.syntax import name, parse
from tests.helpers import CPU, random

SCOPE = Scope(3, CPU, {"Q": [[1, 2, 0], [0, -1, 3]], "a": [1, -2, 0.5]})
X = random("stacks").uniform(7, 3) + 0.2
ROOT = random("root").normal(7, 3, 3)
DIFFUSIONS = [ROOT @ ROOT.mT, ROOT[:, :, 0].square(), ROOT[:1, :, 0].square()]
TEXTS = [
    "log((1 + dot(x, x))/2)*exp(-x[0])",
    "sum(cos(2*Q @ x))/(1 + x[1]) + mean(x^3)",
    "prod(erf(x - 0.7)) + norm(x)",
    "max(a*x) + min(x[0], x[1]^2) + where(x[2] > 0.6, tanh(x[0]), 2)",
    "2^x[2] + x[0]^x[1] + dot([x[0], 1, x[1]], atan(x))",
]


def stack_of(text, generator, change=lambda stack: stack):
    program, noise = Program([parse(text, "test")], SCOPE), Noise.of(generator, 3)
    leaves = {program.shared(name("x")): change(noise.coordinates(X, generator, 3)["x"])}
    return program.stack(program.roots[0], leaves).flatten(1), noise


@pytest.mark.parametrize("diffusion", DIFFUSIONS)
@pytest.mark.parametrize("text", TEXTS)
def test_a_stack_agrees_with_autograd(text, diffusion):
    generator = Generator(Diffusion(diffusion, 3), random("drift").normal(7, 3))
    stack, noise = stack_of(text, generator)
    formula = Formula(parse(text, "test"), SCOPE, "test")
    found = stack[ito.VALUE], noise.gradient(stack[..., None])[:, 0], stack[ito.IMAGE]
    torch.testing.assert_close(found, tuple(differentiate(formula.scalar, X, generator)))


@pytest.mark.parametrize("text", TEXTS)
def test_its_backward_pass_agrees_with_differences(text):
    generator = Generator(Diffusion(DIFFUSIONS[0], 3), None)
    way, size = random("way").normal(5, 7, 3), torch.zeros((), dtype=torch.float64)

    def moved(by):
        return stack_of(text, generator, lambda stack: stack + by * way)[0].sum()

    assert torch.autograd.gradcheck(moved, size.requires_grad_())


def test_an_operation_without_a_rule_is_reported():
    with pytest.raises(NoRuleError):
        stack_of("sum(outer(x, x))", Generator(Diffusion(DIFFUSIONS[1], 3), None))
