"""How features make the solution of a steady problem: u = shift + scale * B * network + terms."""

from typing import Any

from martnet_cli.methods.conditional.sizes import sized
from martnet_cli.networks.build import NO_BODY, model_spec
from martnet_cli.networks.features.pairs import Pairs
from martnet_cli.structure.pairs import CoupledPairs
from martnet_cli.structure.plan import Plan
from martnet_cli.structure.shaping.structure import Shaping


def steady_form(plan: Plan) -> dict[str, Any]:
    """The model's description."""
    spec = model_spec(
        plan.samples.problem, plan.settings.network, plan.features(), **plan.choices()
    )
    if plan.followed(CoupledPairs):
        spec["features"].append(Pairs.none_yet(spec["degree"], spec["cross_degree"]))
    return with_shaped(spec, plan)


def with_shaped(spec: dict[str, Any], plan: Plan) -> dict[str, Any]:
    shaping = plan.followed(Shaping)
    if shaping is None or shaping.spec is None:
        return spec
    shaped = sized(shaping.spec, plan.samples.problem, plan.settings)
    return spec | NO_BODY | {"shaped": shaped}
