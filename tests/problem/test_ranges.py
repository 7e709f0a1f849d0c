import pytest
import torch

from martnet_cli import InputError
from martnet_cli.evaluation.checks import check_problem
from martnet_cli.problem.problem import Problem
from tests.families import FAMILIES, WELL, between
from tests.helpers import BALL, CPU, built_in, problem, random


@pytest.mark.parametrize("given", [*FAMILIES.values(), WELL], ids=[*FAMILIES, "well"])
def test_a_family_is_satisfied_by_its_exact(given):
    findings = check_problem(Problem(given, CPU))
    assert findings
    assert [str(own) for own in findings if not own.holds] == []


def test_the_equation_is_that_of_each_member_and_moves_no_parameter():
    family, values = built_in("basket_family2d"), [0.03, 0.15, 0.35, 0.6]
    x = 50 + 100 * random().uniform(5, 2)
    own = family.member(values).equation.at(x)
    whole = family.equation.at(torch.cat([x, x.new_tensor(values).expand(5, -1)], 1))
    diffusion, drift = whole.generator.diffusion.value, whole.generator.drift
    torch.testing.assert_close(diffusion[:, :2, :2], own.generator.diffusion.value)
    torch.testing.assert_close(drift[:, :2], own.generator.drift)
    torch.testing.assert_close(whole.rate, own.rate)
    assert diffusion[:, 2:].abs().max() < 1e-100
    assert not drift[:, 2:].any()


def test_each_entry_may_have_a_range_of_its_own():
    made = problem(parameters={"b": between([0, 1], [1, 3])}, boundary="u = dot(b, x[:2])")
    assert made.coordinates.ranged == {"b0": [0, 1], "b1": [1, 3]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"a": {"low": 1}}}, "both `low` and `high`"),
        ({"parameters": {"a": between(2, 1)}}, "make `high` exceed `low`"),
        ({"parameters": {"a": between([0, 0], 1, size=3)}}, "or as 3 numbers"),
        ({"parameters": {"a": between(0, 1, size=2), "a0": between(0, 1)}}, "column a0"),
        ({"parameters": {"a": between(0, 1, size=201)}}, "MARTNET_MAX_RANGES"),
        ({"domain": BALL | {"radius": "a"}}, "a has a range"),
        (
            {"time": {"end": "a"}, "initial": "u = 0", "equation": "u_t = laplace(u)"},
            "a has a range",
        ),
        ({"boundary": "dn(u) = 0"}, "up to a constant"),
        ({"boundary": "dn(u) = 0", "normalize": "integral"}, "density cannot have ranges"),
    ],
)
def test_what_cannot_be_a_family_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        check_problem(problem(**{"parameters": {"a": between(1, 2)}} | changes))
