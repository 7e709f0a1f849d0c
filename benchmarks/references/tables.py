"""Tables of the answers, which `martnet verify --against` reads, and the errors against them."""

import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.harness import RESULTS
from benchmarks.references import (
    exits,
    heat,
    in_space,
    in_time,
    markets,
    materials,
    on_line,
    ranged,
)
from benchmarks.references.closed_forms import (
    Array,
    Spec,
    cooled_plate,
    grounded_cube,
    hot_side,
    spherical_cap,
)
from benchmarks.references.finite_elements import mueller_committor, sinh_square
from martnet_cli import Solution, load
from martnet_cli.base.random import Random
from martnet_cli.problem.files import locate, read_problem
from martnet_cli.problem.problem import Problem
from martnet_cli.reporting.predictions import write_columns

ANSWERS: dict[str, Callable[[Array], Array]] = {
    "exit_cube10d": lambda x: 2 * grounded_cube(x),
    "exit_cube50d": lambda x: 2 * grounded_cube(x),
    "screened_cube20d": lambda x: 1 - 25 * grounded_cube(x, rate=25),
    "wave_cube10d": lambda x: grounded_cube(x, wave=np.linspace(0.5, 1.5, 10)),
    "hot_spot6d": lambda x: grounded_cube(x, center=0.2, sharpness=4),
    "hemisphere10d": spherical_cap,
    "hot_side2d": hot_side,
    "cooled_plate2d": cooled_plate,
    "committor_mueller2d": mueller_committor,
    "salt_wall2d": sinh_square,
    "two_materials2d": materials.two_materials,
    "hot_conductivity2d": materials.hot_conductivity,
    "periodic_strip2d": materials.periodic_strip,
    "cylinder3d": materials.cooled_cylinder,
    "density2d": materials.double_well_density,
    "kirkwood3d": materials.kirkwood,
    "committor_mueller10d": lambda x: mueller_committor(x[:, :2]),
    "max_call10d": in_time.max_call,
    "american_put10d": in_time.american_put,
    "hjb_rugged20d": in_time.rugged_cost,
    "quench_cube10d": in_time.quenched_cube,
    "flash4d": heat.flash,
}
OF_FAMILIES: dict[str, Callable[[Spec, Array], Array]] = {
    "burgers1d": on_line.burgers,
    "phases1d": on_line.phases,
    "barrier1d": on_line.barrier,
    "trap1d": on_line.trap,
    "saving2d": in_space.saving,
    "polytope_face5d": exits.first_face,
    "patches4d": exits.patches,
    "patches8d": exits.patches,
    "correlated_exit10d": exits.correlated_time,
    "clouds6d": in_space.clouds,
    "targets20d": in_space.targets,
    "steering6d": in_space.steering,
    "basket20d": in_space.basket,
    "heston2d": markets.heston,
    "bermudan1d": markets.bermudan_put,
    "uncertain_spread1d": markets.uncertain_spread,
    "investor10d": markets.investor,
    "logged_bar1d": on_line.logged_bar,
}
"""These serve each built-in's draws too."""
AT_ALL_TIMES: dict[str, Callable[[Array], Array]] = {
    "quench_cube10d": lambda x: np.stack(
        [in_time.quenched_cube(x, t) for t in heat.times_until(0.2)]
    ),
    "heat_lshape2d": heat.quenched_lshape,
    "heat_layers2d": heat.layered_wall,
}
STORED = Path(__file__).with_name("stored")
"""Tables that take minutes to make. Delete one if its draw changes."""
MIXED = {"correlated_exit10d"}
"""Uniform points lie near the walls, where these answers vanish. So they have a second table."""
POINTS = 1024
POINTS_OF = {"polytope_face5d": 128, "correlated_exit10d": 32, "basket20d": 128, "clouds6d": 65_536}
"""Fewer where each costs seconds, and more where few of them have any mass."""


def answer_of(family: str, spec: Spec) -> Callable[[Array], Array]:
    return partial(OF_FAMILIES[family], spec) if family in OF_FAMILIES else ANSWERS[family]


def tables(name: str) -> dict[str, Path]:
    """On uniform points, and for some above two dimensions on deeper ones too. They are made once.

    `name` is a built-in's, or the file of a draw.
    """
    spec, name = read_problem(locate(name)), Path(name).stem
    problem, family = Problem(spec, torch.device("cpu")), name.split(".")[0]
    draws = {"rel_l2": problem.region.uniform}
    if problem.dim > 2 and name in ANSWERS:
        draws["rel_l2_radial"] = problem.region.radial
    if family in MIXED:
        draws["rel_l2_mixed"] = problem.region.mixture
    files = {}
    for measure, draw in draws.items():
        stored = STORED / f"{name}.{measure}.csv"
        file = files[measure] = stored if stored.exists() else RESULTS / "references" / stored.name
        if not file.exists():
            x = draw(
                POINTS_OF.get(family, POINTS), Random(problem.device, "reference", measure)
            ).numpy()
            header = [*(f"x{axis}" for axis in range(problem.dim)), "u"]
            write_columns(header, [np.column_stack([x, answer_of(family, spec)(x)])], file)
    return files


def points_and_values(table: Path) -> tuple[Array, Array]:
    rows = np.loadtxt(table, delimiter=",", skiprows=1)
    return rows[:, :-1], rows[:, -1]


def errors_against(name: str, solution: Callable[[Array], Array]) -> dict[str, float]:
    """The relative L2 error on each table, and the `worse` of them."""
    found = {}
    for measure, file in tables(name).items():
        x, u = points_and_values(file)
        found[measure] = float(np.linalg.norm(solution(x) - u) / np.linalg.norm(u))
    return found | {"worse": max(found.values())}


def errors_over_time(name: str, solution: Callable[[Array, float], Array]) -> dict[str, float]:
    """On uniform points: over `all_times`, and at the far end."""
    problem = Problem(read_problem(locate(name)), torch.device("cpu"))
    x = problem.region.uniform(POINTS, Random(problem.device, "reference", "rel_l2")).numpy()
    u = AT_ALL_TIMES[name](x)
    error = np.stack([solution(x, t) for t in heat.times_until(problem.horizon.length)]) - u
    return {
        "all_times": float(np.linalg.norm(error) / np.linalg.norm(u)),
        "rel_l2": float(np.linalg.norm(error[-1]) / np.linalg.norm(u[-1])),
    }


def errors_of(name: str, solution: Solution) -> dict[str, float]:
    """The errors of a run of the problem `name`, by whichever kind of answer that has."""
    spec = json.loads((solution.folder / "run.json").read_text())["problem"]
    if (family := Path(name).name.split(".")[0]) in ranged.NAMES:
        return ranged.errors(family, spec, solution)
    if name in in_time.VALUES:
        error = abs(solution.summary["value"] / in_time.VALUES[name](spec) - 1)
        return {"rel_l2": error, "worse": error}
    if name in markets.INTERVALS:
        (low, high), value = markets.INTERVALS[name], solution.summary["value"]
        outside, uncertainty = max(low - value, value - high, 0), "value_uncertainty"
        return {"outside": outside, uncertainty: solution.summary[uncertainty]}
    return (errors_over_time if name in AT_ALL_TIMES else errors_against)(name, solution)


if __name__ == "__main__":
    print(json.dumps(errors_of(sys.argv[1], load(sys.argv[2]))))
