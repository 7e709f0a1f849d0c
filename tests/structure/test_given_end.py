import pytest
import torch

from martnet_cli.structure.given_end import GivenEnd
from martnet_cli.structure.sums import Sums
from tests.helpers import BOX, of_kind, planned


def plan_from(initial, **more):
    space = {"domain": {"shape": "space"}, "boundary": None, "region": BOX}
    return planned(of_kind("time", initial=f"u = {initial}", **space | more))


@pytest.mark.parametrize(
    ("initial", "found"),
    [
        ("sin(x[0])", "smooth"),
        ("max(x[0], 0)", "sharp in 1 place"),
        ("abs(x[0]) + (x[1] > 0)", "sharp in 2 places"),
    ],
)
def test_kinks_and_jumps_are_counted(initial, found):
    assert plan_from(initial).followed(GivenEnd).finding() == f"the initial data are {found}"


@pytest.mark.parametrize(
    ("initial", "scalars", "entries"),
    [("2*sum(x) + 1", 1, 0), ("log(1 + dot(x, x))", 2, 0), ("sum(cos(x))", 1, 1), ("1", 0, 0)],
)
def test_the_numbers_that_x_is_reduced_to_are_each_taken_once(initial, scalars, entries):
    sums = Sums(plan_from(initial).samples)
    assert (len(sums.scalars), len(sums.entries)) == (scalars, entries)


@pytest.mark.parametrize("initial", ["log(1 + dot(x, x))", "log(1 + norm(x)^2)"])
def test_in_high_dimension_a_sum_starts_at_its_mean(initial):
    timing = plan_from(initial, dim=300).samples.timing
    y = timing.time.at(torch.zeros(1, 300, dtype=torch.float64), 0.1)
    assert float(timing.function(timing.start)(y).exp()) == pytest.approx(1 + 2 * 300 * 0.1)
