"""Random problem files, and the finite elements that judge their answers."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import jn_zeros

from benchmarks.fuzz import answers, crashes
from benchmarks.fuzz.cases import Case, Condition, draw_case
from benchmarks.fuzz.grid import Galerkin
from benchmarks.fuzz.shapes import SHAPES
from benchmarks.fuzz.space import Space
from martnet_cli import Solution

DISC = next(own for own in SHAPES if own.dim == 2 and own.domain["shape"] == "ball")
RING = next(own for own in SHAPES if own.dim == 1 and own.periodic)


def test_the_grid_converges_at_its_order_with_a_skew_diffusion_and_a_robin_wall():
    """The solution is x*y."""
    wall = Condition("x < inf", "1", "3*x*y")
    case = Case(DISC, "steady", {}, skew=0.4, lower="-0.8", conditions=[wall])
    errors = []
    for space in (Space(DISC, 4), Space(DISC, 8)):
        error = space.inside.value @ Galerkin(case, space, 1).solve(0).u[:, 0]
        errors.append(np.sqrt(space.inside.weight @ (error - space.inside.x.prod(0)) ** 2))
    assert errors[1] < min(errors[0] / 6, 1e-3)


def test_the_grid_has_the_levels_of_a_drum():
    case = Case(DISC, "modes", {}, conditions=[Condition("x < inf", None, "0")])
    levels = Galerkin(case, Space(DISC, 8), 1).solve(0).eigenvalues
    assert levels[:2] == pytest.approx([jn_zeros(n, 1)[0] ** 2 for n in (0, 1)], rel=1e-4)


def test_the_grid_carries_a_wave_round_a_ring_backwards_in_time():
    case = Case(RING, "time", {}, k="0.1", lower="u_x", given="sin(pi*x)", times=(3, 2))
    space = Space(RING, 16)
    expected = np.exp(-0.1 * np.pi**2) * np.sin(np.pi * (space.nodes[0] + 1))
    assert Galerkin(case, space, 1).solve(64).u[:, -1] == pytest.approx(expected, abs=2e-4)


def test_a_wrong_answer_is_caught(monkeypatch):
    right = Solution.__call__
    monkeypatch.setattr(Solution, "__call__", lambda *given: 1.001 * right(*given))
    assert draw_case(1).kind == "steady"
    assert answers.outcome(1, Path(), 8).startswith("wrong")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3, 4, 8, 11, 13, 14, 16, 28, 31, 43, 46, 49, 274])
def test_random_problems_are_within_three_times_their_claim_or_warn(seed):
    assert answers.outcome(seed, Path(), 8).startswith(("right", "warned"))


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 16, 4))
def test_random_problem_files_train_or_are_refused(first):
    found = set()
    for seed in range(first, first + 4):
        (folder := Path(str(seed))).mkdir()
        found.add(crashes.outcome(seed, folder))
    assert {own for own in found if not own.startswith("refused")} == {"trained"}
