import pytest
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from martnet_cli.jets.sketch import draw_frame
from martnet_cli.methods.eigen.local_energy import local_energy
from tests.helpers import TINY, by_autograd, method, of_kind, random, shaken

OPERATOR = "div([1, 2, 3]*grad(u)) + x[0]*grad(u)[1] - x[2]*u"


@pytest.fixture
def state():
    made = of_kind("modes", OPERATOR)
    model = shaken(method(made, *TINY, "method.head_solve=false").model, 0.2).double()
    x, frame = made.region.uniform(8, random()), draw_frame(3, 3, random())
    return made, model, x, lambda: local_energy(made, model, x, frame, keep_graph=True).energy


def test_it_is_the_operator_over_the_state(state):
    made, model, x, energy = state
    at = made.equation.at(x)
    u, _, Lu = by_autograd(lambda y: model(y)[:, 0], x, at.generator)
    torch.testing.assert_close(energy(), at.rate - Lu / u)


def test_its_derivative_by_the_weights_agrees_with_differences(state):
    _, model, _, energy = state
    layers = [own for own in model.parameters() if own.numel()]
    slope = parameters_to_vector(torch.autograd.grad(energy().sum(), layers))
    weights, way, moved = parameters_to_vector(layers).detach(), random().normal(len(slope)), []
    for step in (1e-6, -1e-6):
        vector_to_parameters(weights + step * way, layers)
        moved.append(energy().sum().item())
    assert float(slope @ way) == pytest.approx((moved[0] - moved[1]) / 2e-6, rel=1e-6)
