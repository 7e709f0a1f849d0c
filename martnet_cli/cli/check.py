"""`martnet check`."""

from martnet_cli.base.device import choose_device
from martnet_cli.base.errors import InputError
from martnet_cli.base.team import Team
from martnet_cli.cli.composing import compose_job
from martnet_cli.evaluation.checks import check_problem
from martnet_cli.evaluation.describe import describe
from martnet_cli.methods.build import build_method
from martnet_cli.problem.problem import Problem


def run(words: list[str]) -> int:
    job = compose_job(words)
    settings = job.settings
    problem = Problem(job.problem, choose_device(settings.device))
    findings = check_problem(problem)
    print("\n".join([*describe(problem), *map(str, findings)]), flush=True)
    build_method(problem, settings, Team())
    if wrong := [finding.what for finding in findings if not finding.holds]:
        raise InputError(
            f"exact: it does not satisfy {' or '.join(wrong)}. Correct one of them, or let "
            "`manufactured: true` derive the source and the boundary data from it."
        )
    print("The problem is ready to train.")
    return 0
