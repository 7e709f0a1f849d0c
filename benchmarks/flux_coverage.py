"""How often the flux into a mesh lies within its uncertainty, for cubes that are turned at random.

The runs have few sources, so that their errors stand far above that of the known capacitance.
"""

import numpy as np
import torch
import trimesh
from scipy.spatial.transform import Rotation

from benchmarks.harness import RESULTS
from benchmarks.pages import BENCHMARKS, span, stamp, table, write_into
from benchmarks.references.bodies import CUBE
from martnet_cli import solve
from martnet_cli.refining.integrals import integrate
from martnet_cli.refining.integrand import Integrand
from martnet_cli.refining.watch import Watch
from martnet_cli.training.folder import RunFolder

CUBES, SOURCES, SEED = 6, (150, 400, 1000), 0
TOLERANCES, MAX_SECONDS = (None, 3e-3, 3e-3), 30.0
"""Each run's flux is taken as it is, and is refined to these shares with a new seed for each."""


def main() -> None:
    found, rows = np.array([_fluxes(index, SEED) for index in range(CUBES)]), []
    for label, own in (("as it is", found[:, :1]), ("refined", found[:, 1:])):
        error, uncertainty = np.abs(own.reshape(-1, 2).T)
        rows.append({
            "flux": label,
            "error": span(error, ".0e"),
            "uncertainty": span(uncertainty, ".0e"),
            "within it": f"{(error <= uncertainty).sum()} of {len(error)}",
            "worst error / uncertainty": f"{(error / uncertainty).max():.1f}",
        })  # fmt: skip
    print(table(rows))
    write_into(BENCHMARKS, "flux coverage", table(rows), stamp([SEED]))


def _fluxes(index: int, seed: int) -> list[tuple[float, float]]:
    """The relative error and uncertainty of the flux into one cube, for each of `TOLERANCES`."""
    rng, file = np.random.default_rng([seed, index]), RESULTS / "coverage" / "cube.stl"
    side, cube = rng.uniform(0.5, 3), trimesh.creation.box()
    cube.vertices = side * Rotation.random(rng=rng).apply(np.array(cube.vertices)) + rng.normal(
        size=3
    )
    file.parent.mkdir(parents=True, exist_ok=True)
    cube.export(file)
    body = {"shape": "mesh", "name": "body", "file": str(file)}
    domain = {"shape": "difference", "of": [{"shape": "space"}, body]}
    spec = {"dim": 3, "domain": domain, "equation": "laplace(u) = 0", "boundary": "u = 1"}
    words = [f"network.sources={SOURCES[index % len(SOURCES)]}", f"seed={seed}"]
    solution, cpu = (
        solve(spec, [*words, "trainer.figures=false", "device=cpu"]),
        torch.device("cpu"),
    )
    folder, truth, found = RunFolder(solution.folder), 4 * np.pi * CUBE * side, []
    integrand = Integrand(
        folder.problem(cpu), folder.model(cpu, warn=False)[0], "dn(u)", "body", None
    )
    for number, tolerance in enumerate(TOLERANCES):
        watch, estimate = Watch(MAX_SECONDS), solution.summary["error_estimate"]
        flux = integrate(integrand, tolerance, watch, 100 * seed + number, estimate)
        found.append((flux.value / truth - 1, flux.uncertainty / truth))
    return found


if __name__ == "__main__":
    main()
