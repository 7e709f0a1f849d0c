import numpy as np
import pytest

from benchmarks.draws import FAMILIES, drawn
from benchmarks.references import exits, ranged
from benchmarks.references.spectra import morse_levels, radial_condensate, trapped_condensate
from benchmarks.references.tables import OF_FAMILIES
from martnet_cli.problem.files import locate, read_problem
from martnet_cli.problem.problem import Problem
from tests.helpers import CPU, ROOT


@pytest.mark.parametrize("name", FAMILIES)
def test_a_draw_is_a_problem_of_its_own_and_comes_again(name):
    first = read_problem(drawn(name, 1))
    assert first == read_problem(drawn(name, 1)) != read_problem(locate(name))
    made = Problem(first, CPU)
    assert made.domain.moving == (first.get("dim") or sum(made.coordinates.sizes.values()))


@pytest.mark.parametrize(
    "file", sorted((ROOT / "tests/fixtures/families").iterdir()), ids=lambda file: file.stem
)
def test_the_references_agree_with_values_that_were_computed_apart(file):
    rows = np.loadtxt(file, delimiter=",", skiprows=1)
    found = OF_FAMILIES[file.stem](read_problem(locate(file.stem)), rows[:, :-1])
    assert np.linalg.norm(found - rows[:, -1]) < 2e-5 * np.linalg.norm(rows[:, -1])


@pytest.mark.parametrize("name", ranged.PRICES)
def test_the_references_over_ranges_do_so_too(name):
    table = np.genfromtxt(ROOT / f"tests/fixtures/ranged/{name}.csv", delimiter=",", names=True)
    spec, columns = read_problem(locate(name)), table.dtype.names
    values = {column: table[column] for column in columns[3:-1]}
    if "vol0" in values:
        values["vol"] = np.column_stack([table["vol0"], table["vol1"]])
    x = np.column_stack([table[column] for column in columns[1:3]])
    found = list(map(ranged.PRICES[name], ranged.members(spec, values), x, 2 - table["t"]))
    assert np.linalg.norm(found - table["u"]) < 1e-6 * np.linalg.norm(table["u"])


def test_plane_waves_give_the_known_level_of_a_quartic_oscillator():
    """Hioe and Montroll, J. Math. Phys. 16 (1975) 1945."""
    spec = {"dim": 1, "parameters": {"omega": [1], "a": 0.1, "b": 0, "W": [[1]]}}
    assert ranged.lowest_level(spec) == pytest.approx(0.559146327, abs=1e-8)


def test_walks_on_spheres_leave_a_cube_as_they_should():
    cube = {"domain": {"A": np.vstack([np.eye(3), -np.eye(3)]), "b": np.ones(6)}}
    assert exits.first_face(cube, np.zeros((1, 3)), 20_000) == pytest.approx(1 / 6, abs=0.01)
    line = {"parameters": {"C": [[4.0]]}}
    assert exits.correlated_time(line, np.array([[0.5]]), 20_000) == pytest.approx(3 / 16, 0.02)


def test_the_spectra_agree_with_other_methods():
    assert trapped_condensate([1, 1], 30, 48) == pytest.approx(radial_condensate(2, 30)[0], 1e-7)
    known = read_problem(locate("morse_turned12d"))["exact_eigenvalues"]
    assert morse_levels(np.linspace(1, 2.1, 12), 20, 3) == pytest.approx(known)
