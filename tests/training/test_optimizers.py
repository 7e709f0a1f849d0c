import pytest
import torch

from martnet_cli.base.settings import OptimizerSettings
from martnet_cli.training.optimizers import build_optimizer, learning_rate
from tests.helpers import random


def settings(**changes):
    usual = {"name": "soap", "lr": 0.1, "betas": (0.9, 0.9)}
    return OptimizerSettings(**usual | {"full_rate_steps": None, "linear_decay_power": 1} | changes)


@pytest.mark.parametrize(("power", "halfway"), [({}, 0.05), ({"linear_decay_power": 2}, 0.025)])
def test_the_rate_warms_up_holds_and_falls_to_zero(power, halfway):
    chosen = settings(warmup=10, linear_decay=0.8, **power)
    rates = [learning_rate(chosen, step, step / 100) for step in (0, 15, 60, 100)]
    assert rates == pytest.approx([0.01, 0.1, halfway, 0])


def test_soap_undoes_a_rotated_stiffness_that_stalls_adam():
    def stiff(size):
        rotation = torch.linalg.qr(random(size).normal32(size, size))[0]
        return rotation * torch.logspace(0, -1.5, size) @ rotation.T

    left, right, target, errors = stiff(6), stiff(9), random().normal32(6, 9), {}
    for name in ("soap", "adam"):
        weight, chosen = torch.zeros(6, 9, requires_grad=True), settings(name=name, linear_decay=1)
        optimizer = build_optimizer([weight], chosen)
        for step in range(500):
            weight.grad = None
            (left @ (weight - target) @ right).square().sum().backward()
            optimizer.param_groups[0]["lr"] = learning_rate(chosen, step, step / 500)
            optimizer.step()
        errors[name] = (weight - target).norm().item()
    assert errors["soap"] < errors["adam"] / 10


@pytest.mark.parametrize(("steps", "rate"), [(50, 0.1), (100, 0.1), (1600, 0.0125)])
def test_a_long_run_has_a_lower_rate(steps, rate):
    assert learning_rate(settings(full_rate_steps=100), 10, 10 / steps) == pytest.approx(rate)
