"""Building a model from its spec, and deciding every `auto` of the wide network's settings."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

from martnet_cli.base.limits import check_memory
from martnet_cli.base.random import Random
from martnet_cli.base.settings import NetworkSettings
from martnet_cli.geometry.domain import Domain
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.dated import Dated
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.gluing import Waves
from martnet_cli.networks.features.kinds import build_feature
from martnet_cli.networks.gaps import WallGaps
from martnet_cli.networks.leaf import Leaf, Number
from martnet_cli.networks.members import Members
from martnet_cli.networks.model import Model
from martnet_cli.networks.network import Network
from martnet_cli.networks.polynomials import cross_degree
from martnet_cli.networks.reduced import ReducedBasis
from martnet_cli.networks.small import SmallNetwork
from martnet_cli.problem.problem import Problem

WITH_WEIGHTS: dict[str, Callable[[Chart, Entry, Random], Leaf]] = {
    Network.kind: Network,
    SmallNetwork.kind: SmallNetwork,
    Dated.kind: Dated,
    ReducedBasis.kind: ReducedBasis,
}
FIXED: dict[str, type[Leaf]] = {Number.kind: Number, WallGaps.kind: WallGaps}
"""With `Members` and the features, these are all the kinds of leaf."""
DEFAULT_WIDTHS = [96, 32]
WIDE: Entry = {"kind": Network.kind, "outputs": 1, "gated_only": False, "head_scale": 0.0}
"""The keys of a wide network's entry that few models change."""
NO_BODY: dict[str, Any] = {"widths": [], "activations": []}
"""These keys of a network's entry leave it a linear combination of its head's columns."""


def network_entry(
    problem: Problem, settings: NetworkSettings, features: list[Entry], **choices: Any
) -> Entry:
    """`choices` replace its keys. That of the `degree` only takes the place of auto."""
    idle, problem = problem.equation.idle, problem.original
    domain, dim = problem.domain, problem.dim - len(idle)
    shape = settings.shape("gated", DEFAULT_WIDTHS, ["sin", "silu"])
    widths = [width * (dim if settings.widths_per_dim else 1) for width in shape["widths"]]
    weights = sum(a * b for a, b in pairwise([dim, *widths]))
    check_memory(
        50 * weights, "The network with its optimiser", "Lower network.widths.", problem.device
    )
    degree, budget = settings.degree, settings.cross_features
    usual = choices.pop("degree", usual_degree(domain, dim))
    if degree == "auto":
        degree = usual
    periodic = domain.kind == "torus"
    degree += degree % 2 if periodic else 0
    if budget == "auto":
        budget = 450 if problem.is_eigen else 1000
    decided = {
        "body": shape["body"],
        "widths": widths,
        "activations": shape["activations"],
        "gain": _gain(problem, settings, dim),
        "features": [*Waves.find(domain), *features],
        "degree": degree,
        "cross_degree": cross_degree(dim, degree, budget, periodic),
    }
    return WIDE | decided | choices


def basis_entry(features: list[Entry], degree: int, cross_degree: int) -> Entry:
    """The entry of a network without a body: polynomials, and any features that are columns."""
    polynomials = {"degree": degree, "cross_degree": cross_degree}
    return WIDE | NO_BODY | {"body": "mlp", "gain": 1.0, "features": features} | polynomials


_DEGREES = ((1, 48), (6, 24), (12, 16), (50, 12), (1400, 8), (float("inf"), 6))
"""The polynomials' degree up to each dimension, which keeps a head solve to seconds."""
GLUED_DEGREE = 38


def usual_degree(domain: Domain, dim: int) -> int:
    if domain.glued and dim == 2:  # data that are not periodic make the seam's ends singular
        return GLUED_DEGREE
    return next(degree for most, degree in _DEGREES if dim <= most)


def _gain(problem: Problem, settings: NetworkSettings, dim: int) -> float:
    """The factor that gives each of the body's inputs the wanted standard deviation."""
    spread, domain = settings.input_spread, problem.domain
    if spread is None:
        return 1.0
    if spread == "auto":
        spread = 1.6 * dim**-0.45  # the inputs' length then grows only slowly with d
    if not domain.bounded:  # the standard deviation of a cosine, or of a state in its chart
        return float(spread / (0.7 if domain.kind == "torus" else 0.25))
    x = problem.region.uniform(256, Random(problem.device, "gain"))
    return float(spread / ((x - domain.center) / domain.half).square().mean().sqrt())


def build_model(domain: Domain, spec: dict[str, Any], random: Random) -> Model:
    """`random` draws the first weights."""
    chart = Chart(domain, spec["levels_off"], spec["idle"])
    leaves = {key: _leaf(chart, entry, random) for key, entry in spec["leaves"].items()}
    return Model(chart, spec, leaves)


def _leaf(chart: Chart, entry: Entry, random: Random) -> Leaf:
    kind = entry["kind"]
    if kind in WITH_WEIGHTS:
        return WITH_WEIGHTS[kind](chart, entry, random)
    if kind == Members.kind:
        return Members(chart, entry, build_model)
    return FIXED[kind](chart, entry) if kind in FIXED else build_feature(chart, entry)
