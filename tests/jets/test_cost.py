"""What a jet does not work out, or does not store."""

import pytest
import torch

from martnet_cli.formulas.formula import Scope
from martnet_cli.jets.generator import Diffusion, Generator
from martnet_cli.jets.jet import Jet
from martnet_cli.jets.noise import coordinates_jet, jet_of
from martnet_cli.jets.shortcuts import through_few
from tests.helpers import CPU, by_autograd, random


def laplacian(dim):
    return Generator(Diffusion(torch.tensor([2.0]).double(), dim))


def test_a_chain_in_a_million_dimensions_has_no_square_array():
    """Its Hessian would take 8 TB."""
    dim = 1_000_000
    x, scope = random().normal(1, dim), Scope(dim, CPU, {})
    chain = scope.formula("sum(cos(x[1:] - x[:-1])) + sum(x/norm(x))*0 + prod(1 + x^2/d)", "test")
    factors = 1 + x.square() / dim
    expected = -2 * x.diff().cos().sum() + factors.prod() * (2 / dim / factors).sum()
    torch.testing.assert_close(jet_of(chain.scalar, x, laplacian(dim)).Lf[0], expected)


def test_a_tangent_is_not_worked_out_for_a_product_with_a_clock():
    x = coordinates_jet(random().normal(5, 3), laplacian(3), moving=2)
    columns = Jet(x.value, x.Lf, lambda: pytest.fail("its tangent was asked for"))
    product = columns * x[:, 2:].exp()
    torch.testing.assert_close(product.value, x.value * x.value[:, 2:].exp())


def test_a_long_sum_does_not_overflow_the_stack():
    x = coordinates_jet(random().normal(5, 2), laplacian(2))
    total = sum([x[:, 0]] * 3000)
    assert total.square().Lf.tolist() == pytest.approx([2 * 3000**2] * 5)


def test_a_few_sums_stand_for_many_coordinates():
    x, matrix, seen = random().normal(5, 30), random("matrix").normal(30, 2), []

    def outer(z):
        seen.append(z)
        return z[:, 0].sin() * z[:, 1].square()

    def function(y):
        return through_few(outer, y.tanh() @ matrix)

    jet = jet_of(function, x, laplacian(30))
    assert seen[0].tangent.noises == 2
    _, gradient, image = by_autograd(function, x, laplacian(30))
    torch.testing.assert_close((jet.Lf, jet.variance()), (image, 2 * gradient.square().sum(1)))


def test_an_operation_without_a_rule_is_named():
    with pytest.raises(TypeError, match="cumsum"):
        jet_of(lambda x: torch.cumsum(x, 1), random().normal(5, 2), laplacian(2))
