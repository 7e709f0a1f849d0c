"""The default settings on every built-in problem, against its target, and the error estimate."""

import argparse
from dataclasses import dataclass, replace
from statistics import median
from typing import Any

from benchmarks.draws import FAMILIES, drawn
from benchmarks.harness import RESULTS, claim, judged, largest_error, publish
from benchmarks.pages import span
from benchmarks.references.markets import INTERVALS


@dataclass(frozen=True)
class Case:
    problem: str
    targets: dict[str, float]
    seconds: int
    extra: str = ""
    draw: int | None = None

    @property
    def label(self) -> str:
        name = self.problem if self.draw is None else f"{self.problem}.{self.draw}"
        return f"{name} {self.extra}".strip()


def _ground(problem: str, value: float, function: float, seconds: int, extra: str = "") -> Case:
    return Case(problem, {"eigenvalue_abs": value, "eigenfunction": function}, seconds, extra)


_WIDTHS = ("", "problem.parameters.a=0.3", "problem.parameters.a=3")
_REAL = {
    "exit_cube10d": 3e-4,
    "exit_cube50d": 3e-3,
    "screened_cube20d": 3e-4,
    "wave_cube10d": 1e-3,
    "hot_spot6d": 5e-4,
    "hot_side2d": 1e-5,
    "cooled_plate2d": 1e-4,
}
"""Those that separate. Each is also run without separation, as its relatives have to be."""
_LEARNED = {
    "hemisphere10d": 3e-4,
    "committor_mueller2d": 5e-3,
    "committor_mueller10d": 1e-2,
    "salt_wall2d": 1e-3,
    "two_materials2d": 1e-6,
    "hot_conductivity2d": 2e-5,
    "periodic_strip2d": 1e-4,
    "cylinder3d": 1e-4,
    "density2d": 1e-3,
    "kirkwood3d": 1e-3,
}
_IN_TIME = {
    "hjb100d": 5e-5,
    "allen_cahn100d": 1e-4,
    "default_risk100d": 1e-3,
    "barenblatt100d": 1e-4,
    "hjb_rugged20d": 3e-3,
    "max_call10d": 2e-4,
    "american_put10d": 2e-3,
    "flash4d": 3e-3,
}
_AT_ALL_TIMES = {"quench_cube10d": 1e-3, "heat_lshape2d": 1e-3, "heat_layers2d": 1e-3}
_LEVELS = {
    "helium6d": 2e-5,
    "hydrogen_molecule6d": 1e-4,
    "henon_heiles10d": 2e-5,
    "condensate3d": 1e-4,
    "rotor_chain6d": 1e-4,
}
_UNSTRUCTURED = {
    "burgers1d": 1e-4,
    "phases1d": 3e-4,
    "barrier1d": 3e-5,
    "trap1d": 1e-4,
    "saving2d": 1e-5,
    "polytope_face5d": 5e-3,
    "patches4d": 1e-3,
    "patches8d": 2e-4,
    "clouds6d": 2e-3,
    "targets20d": 3e-4,
    "steering6d": 1e-4,
    "basket20d": 2e-5,
}
_STANDARD = {
    "heston2d": 1.5e-4,
    "kramers2d": 3e-4,
    "logged_bar1d": 1e-4,
    "bermudan1d": 1e-4,
    "uncertain_spread1d": 5e-5,
    "investor10d": 2e-4,
}
CASES = [
    *(Case(f"{name}_family2d", {"all_times": 1e-4}, 300) for name in ("basket", "heston")),
    Case("conductor_family2d", {"rel_l2": 3e-3}, 300),
    Case("well_family3d", {"rel_l2": 1e-5}, 300),
    *(Case(name, {"rel_l2": most}, 120) for name, most in _STANDARD.items()),
    *(
        Case(name, {"outside": 0, "value_uncertainty": (high - low) / 4}, 300)
        for name, (low, high) in INTERVALS.items()
    ),
    *(Case(name, {"rel_l2": most}, 120) for name, most in _UNSTRUCTURED.items()),
    Case("correlated_exit10d", {"rel_l2_mixed": 1.5e-3}, 120),
    Case("condensate_cigar2d", {"eigenvalue_abs": 1e-5}, 120),
    Case("morse_turned12d", {"eigenvalue_abs": 1e-4}, 240),
    Case("quartic5d", {"eigenvalue_abs": 1e-6}, 120),
    *(Case(name, {"rel_l2": most}, 120) for name, most in _IN_TIME.items()),
    *(Case(name, {"all_times": most}, 120) for name, most in _AT_ALL_TIMES.items()),
    Case("hjb100d", {"rel_l2": 2e-4}, 120, "problem.parameters.k=10"),
    Case("hjb100d", {"rel_l2": 2e-3}, 120, "problem.parameters.k=50"),
    Case("hjb100d", {"rel_l2": 5e-5}, 600, "problem.dim=1000"),
    Case("hjb100d", {"rel_l2": 5e-5}, 600, "problem.dim=10000"),
    *(Case(name, {"eigenvalue_abs": most}, 300) for name, most in _LEVELS.items()),
    Case("acetonitrile12d", {"eigenvalue_abs": 0.3}, 600),
    *(Case(name, {"worse": most}, 120) for name, most in (_REAL | _LEARNED).items()),
    *(Case(name, {"worse": most}, 120, "network.separation=false") for name, most in _REAL.items()),
    *(Case(name, {"centered_l2": 1e-4}, 30) for name in ("pbe20d", "pbe100d", "pbe_nonlinear10d")),
    *(Case("inclusion10d", {"rel_l2": 1e-3}, 120, own) for own in ("", "problem.dim=3")),
    Case("rotated20d", {"rel_l2": 1.5e-3}, 120),
    *(Case(name, {"centered_l2": 1e-2}, 600) for name in ("chain1000d", "ridge1000d")),
    Case("ridge1000d", {"centered_l2": 1e-2}, 3600, "problem.dim=10000"),
    *(Case(name, {"rel_l2": 1e-4}, 120) for name in ("tilted10d", "harmonic10d")),
    Case("sine_gordon100d", {"rel_l2_radial": 2.5e-3}, 120),
    Case("sine2d", {"rel_l2": 1e-4}, 60),
    Case("committor10d", {"rel_l2": 1e-3}, 180),
    Case("insulated_plate2d", {"centered_l2": 1e-3}, 180),
    *(Case(name, {"rel_l2": 3e-3}, 180) for name in ("robin20d", "neumann10d")),
    Case("varying_medium10d", {"rel_l2": 1e-3}, 180),
    Case("pbe20d", {"rel_l2": 3e-2}, 300, "method=paper"),
    _ground("laplace_eigen10d", 1e-3, 1e-3, 60),
    *(_ground("fokker_planck5d", 1e-3, 1e-3, 60, extra) for extra in _WIDTHS),
    *(_ground("fokker_planck200d", 2e-3, 5e-3, 90, extra) for extra in _WIDTHS),
    _ground("oscillator_chain20d", 2e-3, 1e-2, 120),
    Case("schrodinger_torus10d", {"eigenvalue_abs": 1e-4}, 120),
    Case("square_modes2d", {"eigenvalue_rel": 1e-3}, 180),
    Case("lshape_eigen2d", {"eigenvalue_rel": 1e-5}, 120),
]
MAX_GIGABYTES = 2.0
EARLY = ["trainer.steps=300", "method.head_solve=false"]


def _runs(case: Case, seeds: list[int], early: bool = False) -> list[dict[str, Any]]:
    words = [*case.extra.split(), *EARLY * early]
    name = case.label.replace(" ", "_").replace("=", "_") + "_early" * early
    problem = case.problem if case.draw is None else str(drawn(case.problem, case.draw))
    return [judged(problem, RESULTS / "accuracy" / f"{name}_{seed}", words, seed) for seed in seeds]


def _accuracy(case: Case, runs: list[dict[str, Any]]) -> dict[str, Any]:
    errors = {name: median(largest_error(run, name) for run in runs) for name in case.targets}
    wall = median(run["wall"] for run in runs)
    met = wall <= case.seconds and all(errors[name] <= most for name, most in case.targets.items())
    gigabytes = max(run["gigabytes"] for run in runs)
    return {
        "problem": case.label,
        "measure": ", ".join(errors),
        "error": ", ".join(f"{value:.1e}" for value in errors.values()),
        "target": ", ".join(f"{value:.1e}" for value in case.targets.values()),
        "claimed": f"{median(claim(run) for run in runs):.1e}",
        "steps": int(median(run["steps"] for run in runs)),
        "seconds (target)": f"{wall:.0f} ({case.seconds})",
        "peak GB": f"{gigabytes:.2f}",
        "met": "yes" if met and gigabytes < MAX_GIGABYTES else "NO",
    }


def _estimates(title: str, runs: list[dict[str, Any]]) -> dict[str, Any]:
    ratios = [claim(run) / run["errors"]["rel_l2"] for run in runs]
    share = max(run.get("error_estimate_seconds", 0) / run["wall"] for run in runs)
    return {
        f"{title}: rel_l2": f"{median(run['errors']['rel_l2'] for run in runs):.1e}",
        f"{title}: estimate / rel_l2": span(ratios, ".2f"),
        f"{title}: time": f"{share:.0%}",
    }


def _chosen(options: argparse.Namespace) -> list[Case]:
    cases = [case for case in CASES if not options.problems or case.problem in options.problems]
    cases = [case for case in cases if not (case.extra and options.defaults)]
    if options.draws:
        cases = [replace(c, draw=n) for c in cases if c.problem in FAMILIES for n in options.draws]
    if options.max_seconds:
        cases = [
            replace(case, extra=f"{case.extra} trainer.max_seconds={seconds}".strip())
            for case in cases
            for seconds in options.max_seconds
        ]
    return cases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=sorted({case.problem for case in CASES}))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--defaults", action="store_true", help="leave out the variants")
    parser.add_argument("--no-early", action="store_true", help="leave out the short runs")
    parser.add_argument("--draws", nargs="+", type=int, help="in place of the built-ins' own data")
    parser.add_argument("--max-seconds", nargs="+", type=int, help="in place of their own steps")
    options = parser.parse_args()
    accuracy, estimates = [], []
    for case in _chosen(options):
        runs = _runs(case, options.seeds)
        accuracy.append(_accuracy(case, runs))
        if "eigenvalues" not in runs[0] and case.problem not in INTERVALS:
            skip = options.no_early or case.extra or "worse" in case.targets
            skip = skip or case.problem in _IN_TIME | _AT_ALL_TIMES | FAMILIES
            early = {} if skip else _estimates("early", _runs(case, options.seeds[:1], early=True))
            estimates.append({"problem": case.label} | _estimates("trained", runs) | early)
    sections = {"Accuracy": accuracy, "The error estimate": estimates}
    publish(RESULTS / "accuracy.md", sections, options.seeds)


if __name__ == "__main__":
    main()
