"""The README's figures: what writes them, and a guard on their digits."""

import re

import pytest

from benchmarks import pages
from benchmarks.draws import drawn
from benchmarks.references.tables import errors_against
from martnet_cli import solve
from martnet_cli.problem.files import locate, read_problem

GUARDS = {
    "steering6d": (1000, 1e-4),
    "targets20d": (300, 6e-4),
    "clouds6d": (1000, 3.5e-2),
    "patches8d": (500, 3.3e-5),
    "heston2d": (1000, 6.5e-5),
    "bermudan1d": (600, 5e-6),
    "burgers1d": (2000, 6e-4),
}
"""Steps, and three times the worse error of seeds 0 and 1."""


@pytest.mark.slow
@pytest.mark.parametrize("family", GUARDS)
def test_a_short_run_of_a_drawn_problem_keeps_its_digits(family):
    (steps, bound), file = GUARDS[family], str(drawn(family, 1))
    solution = solve(file, [f"trainer.steps={steps}", "trainer.figures=false"])
    assert errors_against(file, solution)["rel_l2"] < bound


def test_the_readme_shows_the_problem_that_is_measured(tmp_path):
    text = re.search(r"```yaml\n(.*?)```", pages.README.read_text(), re.S)[1]
    (file := tmp_path / "shown.yaml").write_text(text)
    assert read_problem(file) == read_problem(locate("steering6d"))


def test_a_table_replaces_only_what_stands_between_its_comments(tmp_path):
    (page := tmp_path / "page.md").write_text("a\n<!-- t -->\nold\n<!-- /t -->\nb\n")
    for _ in range(2):
        pages.write_into(page, "t", pages.table([{"x": 1}]), "note")
    assert page.read_text() == "a\n<!-- t -->\n\n| x |\n| --- |\n| 1 |\n\nnote\n\n<!-- /t -->\nb\n"
    with pytest.raises(SystemExit, match="lacks <!-- other -->"):
        pages.write_into(page, "other", "lost")
