"""Whether the solution of a problem with time blows up."""

import math

import torch

from martnet_cli.base.random import Random
from martnet_cli.methods.conditional.timed.states import fresh_paths, timed_states
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import sample_count

BLOWN_UP, GROWTH, MAX_STEPS = 1e12, 0.05, 2000
"""The reaction is followed in steps that change u by this share, until it has grown so much."""


def blow_up_warning(problem: Problem) -> str | None:
    """Whether the terms in u alone, without diffusion, take some given value to infinity in time.

    Diffusion may prevent that, so this is only asked about a run that has failed.
    """
    if problem.time is None or not problem.equation.nonlinear_in_value:
        return None
    time, equation, random = problem.time, problem.equation, Random(problem.device, "blow-up")
    x = timed_states(
        problem, fresh_paths(problem, None, 256, random), sample_count(problem, 512), random
    )[:, :-1]
    u, age = time.data.scalar(time.at(x, 0.0)).clone(), torch.zeros_like(x[:, 0])
    unit = float(u.abs().max()) or 1.0
    for _ in range(MAX_STEPS):
        y = time.at(x, age)
        speed = -equation.integrand(equation.at(y), u, torch.zeros_like(y))
        dt = (GROWTH * (u.abs() + GROWTH * unit) / speed.abs()).clamp_max(time.length / 100)
        dt = dt.minimum(time.length - age).nan_to_num(0)
        u, age = u + (dt * speed).nan_to_num(0, 0, 0), age + dt
        blown = (
            (u.abs() > BLOWN_UP * unit)
            | speed.isinf()
            | ((dt < 1e-12 * time.length) & (age < 0.999 * time.length))
        )
        if blown.any():
            row = torch.where(blown, age, math.inf).argmin()
            return (
                "The solution probably blows up. Without diffusion it does at "
                f"{problem.coordinates.show(x[row])} and t = {float(y[row, -1]):.3g}. Shorten the "
                "time."
            )
        if (age >= time.length).all():
            break
    return None
