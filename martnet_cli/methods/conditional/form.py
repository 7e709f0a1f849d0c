"""How structures make the solution of a steady problem: u = shift + terms + scale * B * network."""

from typing import Any

from martnet_cli.methods.conditional.sizes import sized
from martnet_cli.networks.build import network_entry
from martnet_cli.networks.description import Description, of_network
from martnet_cli.networks.features.pairs import Pairs
from martnet_cli.structure.pairs import CoupledPairs
from martnet_cli.structure.plan import Plan
from martnet_cli.structure.shaping.structure import Shaping


def steady_form(plan: Plan) -> dict[str, Any]:
    """The model's spec. That of a shaped model has a direct solver's under the key `first`."""
    problem = plan.samples.problem
    if shaped := shaped_description(plan):
        return shaped.spec() | {"first": _terms_alone(plan, shaped).spec()}
    entry = network_entry(problem, plan.settings.network, plan.features(), **plan.choices())
    if plan.followed(CoupledPairs):
        entry["features"].append(Pairs.none_yet(entry["degree"], entry["cross_degree"]))
    return of_network(problem, entry).spec()


def shaped_description(plan: Plan) -> Description | None:
    shaping = plan.followed(Shaping)
    if shaping is None or shaping.description is None:
        return None
    return sized(shaping.description, plan.samples.problem, plan.settings)


def _terms_alone(plan: Plan, shaped: Description) -> Description:
    """What separation may find. It is singular where the shaped model is."""
    direct = Description(plan.samples.problem)
    direct.trees["u"] = direct.sum_of(plan.features(), direct.number("shift"))
    direct.trees["clearance"], direct.constants = shaped.trees["clearance"], shaped.constants
    direct.leaf("gaps", shaped.leaves["gaps"])
    return direct
