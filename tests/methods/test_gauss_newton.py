"""The optimiser on textbook least squares, and every optimiser on every form of u."""

import numpy as np
import pytest
import torch

from martnet_cli import InputError, solve
from martnet_cli.base.team import Team
from martnet_cli.jets.jet import value_of
from martnet_cli.methods.common import gauss_newton
from martnet_cli.methods.common.gauss_newton import GaussNewton
from martnet_cli.networks.perceptron import affine
from martnet_cli.training import run as runs
from martnet_cli.training.folder import RunFolder
from martnet_cli.training.summary import outline
from tests.helpers import BOX, CPU, TINY, method, of_kind, spec, summary_of

# Bard's problem, number 8 of Moré, Garbow and Hillstrom (1981), with its data and its minimum.
BARD = [0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39]
BARD_MINIMUM = 8.21487e-3


def minimised(function, start, rows, updates, memory=0.0):
    """The unknowns are the bias of a layer without inputs. `function` has a copy for each row."""
    layer = torch.tensor([start], dtype=torch.float64, requires_grad=True)
    optimizer = GaussNewton([layer], Team())

    def residuals(tape=None):
        return function(value_of(affine(layer.new_zeros(rows, 0), layer, tape)))

    for _ in range(updates):
        optimizer.update([residuals], memory)
    return layer.detach()[0], float(residuals().detach().square().sum())


@pytest.fixture(params=["by weights", "by rows"])
def space(request, monkeypatch):
    if request.param == "by rows":
        monkeypatch.setattr(gauss_newton, "MAX_GRAM_WEIGHTS", 0)


@pytest.mark.usefixtures("space")
@pytest.mark.parametrize("memory", [0.0, 0.5])
def test_it_follows_rosenbrocks_valley(memory):
    def valley(p):
        return torch.stack([10 * (p[0, 1] - p[0, 0] ** 2), 1 - p[1, 0]])

    found, _ = minimised(valley, [-1.2, 1.0], 2, 150, memory)
    assert found.tolist() == pytest.approx([1, 1], abs=1e-8)


@pytest.mark.usefixtures("space")
def test_it_finds_a_minimum_that_is_not_zero():
    u = torch.arange(1.0, 16, dtype=torch.float64)
    v, y = 16 - u, u.new_tensor(BARD)

    def bard(p):
        return y - p[:, 0] - u / (v * p[:, 1] + u.minimum(v) * p[:, 2])

    assert minimised(bard, [1.0, 1.0, 1.0], 15, 30)[1] == pytest.approx(BARD_MINIMUM, rel=1e-5)


def test_an_update_whose_rows_are_not_finite_changes_nothing():
    found, _ = minimised(lambda p: (p[:, 0] - 2).sqrt(), [1.0], 1, 2)
    assert found.tolist() == [1]


JUMP = spec(dim=2, domain=BOX, boundary="u = (x[0] > 0.3)", equation="laplace(u) = u")


@pytest.mark.parametrize("shaped", [True, False])
@pytest.mark.parametrize("name", ["gauss_newton", "soap", "adam", "adamax"])
def test_every_optimiser_trains_either_form(name, shaped, monkeypatch):
    monkeypatch.setattr(runs, "assessed", lambda *given: outline(*given[:2], "finished", []))
    words = [*TINY, f"network.shaped={shaped}", f"optimizer={name}", "method.head_solve=false"]
    folder = solve(JUMP, [*words, "trainer.steps=100", "optimizer.warmup=0"]).folder
    assert RunFolder(folder).model(CPU)[0].is_shaped == shaped
    metrics = np.genfromtxt(folder / "metrics.csv", delimiter=",", names=True)
    assert metrics["fresh_defect"][-1] < 0.5 * metrics["fresh_defect"][0]


def test_a_setting_without_effect_is_named(caplog):
    words = [*TINY, "network.shaped=true", "optimizer.lr=0.009", "trainer.steps=0"]
    note = "Changing optimizer.lr has no effect, as this run takes Gauss-Newton updates."
    assert any(line.startswith(note) for line in summary_of(JUMP, *words)["notes"])
    assert note in caplog.text


def test_an_eigenproblem_refuses_it():
    with pytest.raises(InputError, match="gauss_newton serves"):
        method(of_kind("modes"), "optimizer=gauss_newton")
