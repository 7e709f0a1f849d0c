import inspect
import re

import pytest

from martnet_cli.structure import corners
from martnet_cli.structure.corners import Corners
from martnet_cli.structure.interfaces import Interfaces
from martnet_cli.structure.jumps import Jumps
from martnet_cli.structure.peaks import Peaks
from martnet_cli.structure.plan import EMPTY, PLAN
from martnet_cli.structure.ridges import Symmetry
from martnet_cli.structure.separation import Separation
from martnet_cli.structure.structure import Structure
from tests.helpers import BOX, ROOT, TINY, martnet, method, of_kind, planned

PEAKED = "laplace(u) + exp(-dot(x, x)/1e-4)"
SIGNS = {None: "", EMPTY: "not followed"}


def descendants(made):
    return {own for child in made.__subclasses__() for own in (child, *descendants(child))}


def test_every_structure_has_one_row():
    rows = [row.structure for row in PLAN]
    public = {own for own in descendants(Structure) if not own.__name__.startswith("_")}
    assert len(rows) == len(set(rows)) and set(rows) == public


def test_the_rough_structures_are_followed_wherever_they_have_a_meaning():
    cells = {row.structure: [row.steady, row.time, row.modes] for row in PLAN}
    assert all(cell.does for own in (Peaks, Corners, Interfaces) for cell in cells[own])
    assert all(cell.does for cell in cells[Jumps][:2])


def test_one_gives_way_to_another_and_says_so():
    plan = planned(of_kind("steady", PEAKED))
    assert plan.followed(Peaks) and plan.followed(Symmetry) is None
    assert any(re.match("symmetry.*Not followed together with the peaks", s) for s in plan.lines())


def test_a_setting_that_turns_one_off_is_named_and_the_other_comes_back():
    plan = planned(of_kind("steady", PEAKED), "network.gates=false")
    assert plan.followed(Peaks) is None and plan.followed(Symmetry)
    assert any(re.match("peaks.*Not followed with network.gates=false", s) for s in plan.lines())


@pytest.mark.parametrize(
    ("operator", "found"),
    [("laplace(u) + x[0]*grad(u)[0]", True), ("laplace(u) + x[1]*grad(u)[0]", False)],
)
def test_separation_is_found_from_the_motion(operator, found):
    assert (
        bool(Separation(planned(of_kind("steady", operator, domain=BOX)).samples).finding())
        == found
    )


def test_a_run_says_what_an_empty_cell_found():
    built = method(of_kind("time", dim=3, initial="u = 1 - dot(x, x)"), *TINY)
    (note,) = built.findings()["notes"]
    assert note == "Found, but not used in problems with time: the data depend only on the radius."


def test_check_prints_the_plan(capsys):
    status, output, _ = martnet(capsys, "check", "problem=flash4d")
    assert status == 0
    assert re.search(r"peaks: .* at x = \[0.3, -0.2, 0.1, 0.2\]. Followed: Gaussians", output)
    assert re.search("separation: .* Not followed in problems with time", output)


def test_the_architecture_page_has_the_table_and_quotes_a_real_file():
    page = (ROOT / "docs/architecture.md").read_text()
    for row in PLAN:
        cells = " | ".join(SIGNS.get(own, "yes") for own in (row.steady, row.time, row.modes))
        assert re.search(rf"\| `{row.structure.__name__}` \|[^|]*\| {re.escape(cells)} \|", page)
    (example,) = re.findall(r"```python\n(class Corners.*?)```", page, re.S)
    for passage in example.split("    ...\n"):
        assert passage in inspect.getsource(corners)
