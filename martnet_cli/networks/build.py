"""Turning the network settings into a model, with every `auto` decided by the domain."""

from itertools import pairwise
from typing import Any

from martnet_cli.base.limits import check_memory
from martnet_cli.base.random import Random
from martnet_cli.base.settings import NetworkSettings
from martnet_cli.geometry.domain import Domain
from martnet_cli.networks.dated import Dated
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.gluing import Waves
from martnet_cli.networks.field import Field
from martnet_cli.networks.members import Members
from martnet_cli.networks.model import Model
from martnet_cli.networks.modes import Modes
from martnet_cli.networks.polynomials import cross_degree
from martnet_cli.networks.reduced import Reduced
from martnet_cli.problem.problem import Problem

FORMS: dict[str, type[Model]] = {
    "field": Field,
    "modes": Modes,
    "dated": Dated,
    "members": Members,
    "reduced": Reduced,
}
DEFAULT_WIDTHS = [96, 32]
NO_BODY: dict[str, Any] = {"widths": [], "activations": []}
"""These keys of a model's description leave it a linear combination of its head's columns."""
NO_NETWORK = {"widths": [], "activations": "auto", "degree": 0, "cross_features": 0}
"""These network settings leave it no polynomials either."""


def model_spec(
    problem: Problem, settings: NetworkSettings, features: list[Entry], **choices: Any
) -> dict[str, Any]:
    """`choices` replace keys such as `form`. That of the `degree` only takes the place of auto."""
    idle, problem = problem.equation.idle, problem.original
    domain, dim = problem.domain, problem.dim - len(idle)
    shape = settings.shape("gated", DEFAULT_WIDTHS, ["sin", "silu"])
    widths = [width * (dim if settings.widths_per_dim else 1) for width in shape["widths"]]
    weights = sum(a * b for a, b in pairwise([dim, *widths]))
    check_memory(
        50 * weights, "The network with its optimiser", "Lower network.widths.", problem.device
    )
    degree, budget = settings.degree, settings.cross_features
    usual_degree = choices.pop("degree", _usual_degree(domain, dim))
    if degree == "auto":
        degree = usual_degree
    periodic = domain.kind == "torus"
    degree += degree % 2 if periodic else 0
    if budget == "auto":
        budget = 450 if problem.is_eigen else 1000
    return {
        "form": "field",
        "body": shape["body"],
        "widths": widths,
        "activations": shape["activations"],
        "gain": _gain(problem, settings, dim),
        "idle": list(idle),
        "features": [*Waves.find(domain), *features],
        "levels_off": domain.kind == "space",
        "degree": degree,
        "cross_degree": cross_degree(dim, degree, budget, periodic),
        "outputs": 1,
        "gated_only": False,
        "head_scale": 0.0,
    } | choices


_DEGREES = ((1, 48), (6, 24), (12, 16), (50, 12), (1400, 8), (float("inf"), 6))
"""The polynomials' degree up to each dimension, which keeps a head solve to seconds."""
GLUED_DEGREE = 38


def _usual_degree(domain: Domain, dim: int) -> int:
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
    return FORMS[spec["form"]](domain, spec, random)
