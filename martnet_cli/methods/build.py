"""Choosing the class for a problem and a method's name."""

from typing import Any

from martnet_cli.base.settings import Settings
from martnet_cli.base.team import Team
from martnet_cli.methods.conditional.method import Conditional
from martnet_cli.methods.eigen.method import Eigen
from martnet_cli.methods.method import Method
from martnet_cli.methods.paper.method import Paper
from martnet_cli.problem.problem import Problem


def build_method(
    problem: Problem, settings: Settings, team: Team, spec: dict[str, Any] | None = None
) -> Method:
    """`spec` is a stored run's model, which today's defaults must not change."""
    if settings.method.name == "paper":
        return Paper(problem, settings, team, spec)
    return (Eigen if problem.is_eigen else Conditional)(problem, settings, team, spec)
