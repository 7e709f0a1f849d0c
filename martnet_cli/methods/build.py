"""Choosing the class for a problem and a method's name."""

from typing import Any

from martnet_cli.base.errors import InputError
from martnet_cli.base.progress import stage
from martnet_cli.base.settings import Settings
from martnet_cli.base.team import Team
from martnet_cli.methods.conditional.method import Conditional
from martnet_cli.methods.conditional.sources.method import FromSources, has_sources
from martnet_cli.methods.conditional.timed.method import Timed
from martnet_cli.methods.dated.method import WithDates
from martnet_cli.methods.eigen.family import EigenFamily
from martnet_cli.methods.eigen.method import Eigen
from martnet_cli.methods.method import Method
from martnet_cli.methods.paper.method import Paper
from martnet_cli.methods.reduced.method import FromMembers, is_reduced
from martnet_cli.methods.rivals.deep_bsde import DeepBsde
from martnet_cli.methods.rivals.fbsnn import Fbsnn
from martnet_cli.methods.rivals.semigroup import Semigroup
from martnet_cli.problem.problem import Problem

RIVALS: dict[str, type[DeepBsde | Fbsnn | Semigroup]] = {
    "deep_bsde": DeepBsde,
    "fbsnn": Fbsnn,
    "semigroup": Semigroup,
}


@stage("planning the solve")
def build_method(
    problem: Problem, settings: Settings, team: Team, spec: dict[str, Any] | None = None
) -> Method:
    """`spec` is a stored run's model, which today's defaults must not change."""
    if problem.equation.controls and settings.method.name != "conditional":
        raise InputError("method: only the default, conditional, serves a problem with `controls`.")
    if problem.coordinates.ranges and settings.method.name != "conditional":
        raise InputError("method: only the default, conditional, serves parameters with ranges.")
    if has_sources(problem, settings, spec):
        return FromSources(problem, settings, team, spec)
    if settings.method.name in RIVALS:
        return RIVALS[settings.method.name](problem, settings, team, spec)
    if problem.time and settings.method.name == "paper":
        raise InputError(
            "method: the paper's method has no time. Use conditional, deep_bsde or fbsnn."
        )
    if problem.time and problem.time.exercise:
        return WithDates(problem, settings, team, spec)
    if problem.time:
        return Timed(problem, settings, team, spec)
    if settings.method.name == "paper":
        return Paper(problem, settings, team, spec)
    if problem.is_eigen and problem.coordinates.ranges:
        return EigenFamily(problem, settings, team, spec)
    if is_reduced(problem, settings, spec):
        return FromMembers(problem, settings, team, spec)
    return (Eigen if problem.is_eigen else Conditional)(problem, settings, team, spec)
