"""Error against seconds, beside the peers.

Every contender lowers its learning rate to fit the time that it is given, so each point of a curve
is a run of its own. Seconds are the whole process's, imports and set-up included.
"""

import argparse
import math
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks import bodies_peers, family_peers, pricing_peers, refined_peers
from benchmarks.harness import RESULTS, judged, largest_error, measured, publish
from martnet_cli.reporting.canvas import panels, save

REAL = ("exit_cube10d", "screened_cube20d", "hemisphere10d")
"""Those that walk on spheres can solve."""
UNSTRUCTURED = ("burgers1d", "clouds6d", "polytope_face5d", "targets20d")
CONTESTS = {
    **dict.fromkeys(UNSTRUCTURED, ("rel_l2", "pinn", "deepxde")),
    "rotated20d": ("rel_l2", "pinn", "deepxde", "limit"),
    "robin20d": ("rel_l2", "pinn"),
    "hemisphere10d": ("worse", "pinn", "deepxde"),
    "salt_wall2d": ("worse", "pinn", "deepxde"),
    "committor_mueller2d": ("worse", "pinn"),
    "hjb100d": ("rel_l2", "deep_bsde", "fbsnn"),
    "allen_cahn100d": ("rel_l2", "deep_bsde", "fbsnn"),
    "default_risk100d": ("rel_l2", "deep_bsde", "fbsnn"),
    "schrodinger_torus10d": ("eigenvalue_abs", "semigroup"),
    "rotor_chain6d": ("eigenvalue_abs", "semigroup"),
    **dict.fromkeys(REAL[:2], ("worse", "deepxde")),
    **dict.fromkeys(["pbe20d", "tilted10d", "sine2d"], ("rel_l2", "deepxde")),
    "sine_gordon100d": ("rel_l2_radial", "deepxde", "limit"),
}
"""Each problem's measure and rivals. The PINN has our solves, so it meets us only where the network
has to learn. It keeps the plain form of u. DeepXDE takes Dirichlet problems."""
OURS = {
    "default": [],
    "mlp": ["network=mlp"],
    "no-head-solve": ["method.head_solve=false", "trainer.tolerance=0"],
    # A horizon of one step leaves independent points, and no paths.
    "pinn": [
        "method.gradient=squared",
        "sampler.horizon=1e-30",
        "trainer.tolerance=0",
        "network.shaped=false",
        "network.blocks=false",
    ],
    **{name: [f"method={name}"] for name in ("paper", "deep_bsde", "fbsnn", "semigroup")},
}
SCRIPTS = {"deepxde": "benchmarks.deepxde_peer", "limit": "benchmarks.limit"}
SPHERES = {"spheres": "benchmarks.walk_on_spheres"}
MODEST = 1e-3
SEARCH: dict[str, dict[str, list[float]]] = {
    "deepxde": {
        "activation": [0, 1, 2],  # swish, sin and tanh
        "lr": [3e-3, 1e-2, 1e-3],
        "points": [512, 128, 32],
        "boundary": [100, 1],
        "lbfgs": [0, 0.6],
    },
    "pinn": {"method.directions": [1000, 8], "loss.boundary": [100, 3]},
}
"""One setting at a time is tried against the best so far, which starts at the first values."""
AS_EXAMPLES = {"activation": 2.0, "lr": 1e-3, "boundary": 1.0, "lbfgs": 0.6}
FOUND = {
    ("rotated20d", "deepxde"): {"boundary": 1.0},
    ("rotated20d", "pinn"): {"loss.boundary": 3.0},
    **{(name, "deepxde"): AS_EXAMPLES for name in UNSTRUCTURED},
    ("burgers1d", "deepxde"): AS_EXAMPLES | {"points": 2540, "width": 20},
}
"""Where an earlier search left the first values, or DeepXDE's own examples put them."""
MINUTE = 58
"""The longest budget with which a whole run ends inside a minute."""
BUDGETS = {"default": [6, 20, MINUTE], "limit": [MINUTE]}
"""Every other contender has two minutes."""


@dataclass(frozen=True)
class Point:
    """The median seconds and steps over the seeds, and each seed's error."""

    seconds: float
    steps: float
    errors: list[float]

    @property
    def error(self) -> float:
        return median(self.errors)

    def __str__(self) -> str:
        return f"{self.error:.1e} in {self.seconds:.{int(self.seconds < 10)}f} s"


Curve = list[Point]


def error_of(problem: str, found: dict[str, Any]) -> float:
    return largest_error(found, CONTESTS[problem][0])


def run(
    problem: str, contender: str, seconds: int, seed: int, chosen: dict[str, float]
) -> dict[str, Any]:
    words = [f"{key}={value}" for key, value in chosen.items()]
    name = "_".join([contender, *map(str, chosen.values()), f"{seconds}s", f"seed{seed}"])
    folder = RESULTS / "peers" / Path(problem).stem / name
    if script := (SCRIPTS | SPHERES).get(contender):
        return measured(
            folder,
            ["-m", script, problem, str(seconds), str(seed), str(folder), *words],
        )
    budget = [
        f"trainer.max_seconds={seconds}",
        "trainer.figures=false",
        "trainer.log_every=100000",
    ]
    return judged(problem, folder, [*OURS[contender], *words, *budget], seed)


def search(problem: str, contender: str, seconds: int) -> dict[str, float]:
    """On a seed that the results do not use. With no seconds it takes the first values."""

    def error(chosen: dict[str, float]) -> float:
        return error_of(problem, run(problem, contender, seconds, 100, chosen))

    space = SEARCH.get(contender, {})
    best = {key: values[0] for key, values in space.items()}
    best |= FOUND.get((problem, contender), {})
    for key, values in space.items() if seconds else []:
        if "boundary" in key and problem in ("tilted10d", "sine_gordon100d", "sine2d"):
            continue  # the condition is built in
        if "directions" in key and problem.endswith("2d"):
            continue  # either is a full frame
        best = min((best | {key: value} for value in values), key=error)
    return best


def curve(
    problem: str, contender: str, limits: list[int], seeds: list[int], chosen: dict[str, float]
) -> Curve:
    points = []
    for seconds in limits:
        runs = [run(problem, contender, seconds, seed, chosen) for seed in seeds]
        errors = [error_of(problem, found) for found in runs]
        wall, steps = (median(found[key] for found in runs) for key in ("wall", "steps"))
        points.append(Point(wall, steps, errors))
        if all(found.get("stopped_by") == "tolerance" for found in runs):
            if "pinn" not in CONTESTS[problem]:
                break
            chosen = {"trainer.tolerance": 0}  # as the PINN has it
    return points


def speed_up(ours: Curve, theirs: Curve) -> str:
    """The time of the peer's best run, over ours to its error.

    Between two of our runs, that is read off a straight line in the logarithms.
    """
    best = min(theirs, key=lambda point: point.error)
    for before, point in zip([None, *ours], ours, strict=False):
        if point.error <= best.error:
            seconds = point.seconds
            if before:
                share = math.log(best.error / point.error) / math.log(before.error / point.error)
                seconds *= (before.seconds / point.seconds) ** share
            return f"{best.seconds / seconds:.1f}"
    return "not reached"


def ratios(problem: str, curves: dict[str, Curve]) -> dict[str, str]:
    row = {"problem": problem}
    for peer, theirs in curves.items() if "default" in curves else []:
        if peer == "limit":
            row["error, default / limit"] = f"{curves['default'][-1].error / theirs[-1].error:.2f}"
        elif peer != "default":
            row[f"time, {peer} / default"] = speed_up(curves["default"], theirs)
    return row


def beside_spheres(problem: str, ours: Curve, seeds: list[int]) -> list[dict[str, str]]:
    """Walk on spheres gives one point at a time, at a cost that follows from a run of 10 seconds.

    Its shell is a tenth of the error asked for: our own, and a modest one.
    """
    rows, best = [], min(ours, key=lambda point: point.error)
    for error in (best.error, MODEST):
        chosen = {"shell": float(f"{error / 10:.0e}")}
        runs = [run(problem, "spheres", 10, seed, chosen) for seed in seeds]
        each = median(found["seconds_at_error_1"] for found in runs) / error**2
        own = min((point.seconds for point in ours if point.error <= error), default=math.inf)
        check = median(found["errors"]["rel_l2"] / found["predicted"] for found in runs)
        rows.append({
            "problem": problem, "error": f"{error:.0e}", "martnet, s": f"{own:.0f}",
            "1 point, s": f"{each:.2g}", "1,000 points, s": f"{1000 * each:.2g}",
            "martnet is faster from": f"{own // each + 1:.0f}",
            "measured / predicted error": f"{check:.2f}",
        })  # fmt: skip
    return rows


def draw(curves: dict[str, dict[str, Curve]], file: Path) -> None:
    columns = min(3, len(curves) + 1)
    figure, axes = panels(
        -(-(len(curves) + 1) // columns), columns, "Error against whole-process seconds"
    )
    colours = {name: f"C{index}" for index, name in enumerate([*OURS, *SCRIPTS])}
    for axis, (problem, own) in zip(axes.flat, curves.items(), strict=False):
        for name, points in own.items():
            seconds, style = [point.seconds for point in points], "*" if name == "limit" else "o-"
            errors = [point.error for point in points]
            axis.loglog(seconds, errors, style, color=colours[name], label=name, markersize=5)
            low, high = ([end(point.errors) for point in points] for end in (min, max))
            axis.vlines(seconds, low, high, color=colours[name], linewidth=1)
        axis.set(title=problem, xlabel="seconds", ylabel=CONTESTS[problem][0], xlim=(1.7, 160))
        axis.set_xticks([3, 10, 30, 100], ["3", "10", "30", "100"])
        axis.set_xticks([], minor=True)
    for axis in axes.flat[len(curves) :]:
        axis.set_axis_off()
    lines = {line.get_label(): line for axis in axes.flat for line in axis.lines}
    axes.flat[len(curves)].legend(lines.values(), lines, loc="center")
    save(figure, file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    problems = [*CONTESTS, *pricing_peers.PROBLEMS, *refined_peers.CONTESTS, *family_peers.PROBLEMS]
    problems += bodies_peers.PROBLEMS
    parser.add_argument("--problems", nargs="+", choices=problems, default=problems)
    parser.add_argument("--contenders", nargs="+", choices=[*OURS, *SCRIPTS])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--seconds", nargs="+", type=int, help="in place of each one's own")
    parser.add_argument("--search-seconds", type=int, default=20)
    options = parser.parse_args()
    curves: dict[str, dict[str, Curve]] = {}
    errors, settings, spheres = [], [], []
    for problem in (own for own in options.problems if own in CONTESTS):
        own = curves[problem] = {}
        for name in options.contenders or ["default", *CONTESTS[problem][1:]]:
            if chosen := search(problem, name, options.search_seconds):
                text = " ".join(f"{key}={value}" for key, value in chosen.items())
                settings.append({"problem": problem, "peer": name, "settings": text})
            own[name] = curve(
                problem, name, options.seconds or BUDGETS.get(name, [120]), options.seeds, chosen
            )
            cells = ", ".join(map(str, own[name]))
            steps = ", ".join(f"{point.steps:.0f}" for point in own[name])
            errors.append({"problem": problem, "contender": name, "errors": cells, "steps": steps})
        if problem in REAL and "default" in own:
            spheres += beside_spheres(problem, own["default"], options.seeds)
    if curves:
        draw(curves, RESULTS / "peers.png")
    sections = {"Errors": errors, "Ratios": [ratios(name, own) for name, own in curves.items()]}
    sections |= pricing_peers.sections(options.problems, options.seeds)
    sections |= refined_peers.sections(options.problems, options.seeds)
    sections |= family_peers.sections(options.problems, options.seeds)
    sections |= bodies_peers.sections(options.problems, options.seeds)
    publish(
        RESULTS / "peers.md",
        sections | {"Walk on spheres": spheres, "Settings that the search chose": settings},
        options.seeds,
    )


if __name__ == "__main__":
    main()
