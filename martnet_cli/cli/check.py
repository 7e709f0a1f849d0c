"""`martnet check`."""

import logging
from pathlib import Path

from martnet_cli.base.device import choose_device
from martnet_cli.base.errors import InputError
from martnet_cli.base.team import Team
from martnet_cli.cli.composing import compose_job
from martnet_cli.evaluation.checks import check_problem
from martnet_cli.evaluation.describe import describe
from martnet_cli.methods.build import build_method
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.slips import check_slips
from martnet_cli.reporting.sketch import draw_domain
from martnet_cli.reporting.views import draw_views


def run(words: list[str]) -> int:
    job = compose_job(words)
    settings = job.settings
    problem = Problem(job.problem, choose_device(settings.device))
    domain = problem.domain
    is_drawn = domain.moving == 2 or (domain.moving == 3 and domain.member.simple is None)
    if is_drawn and domain.bounded and settings.trainer.figures:
        chosen = any(word.lstrip("+").startswith("hydra.run.dir=") for word in words)
        _draw(
            problem,
            job.name,
            job.folder / "domain.png" if chosen else Path("outputs", f"{job.name}-domain.png"),
        )
    findings = check_problem(problem)
    slips = [f"Warning: {warning}" for warning in check_slips(problem)]
    print("\n".join([*describe(problem), *map(str, findings), *slips]), flush=True)
    if (plan := build_method(problem, settings, Team()).plan) is not None:
        print("\n".join(["", "The plan:", *(f"  {line}" for line in plan.lines()), ""]), flush=True)
    if wrong := [finding.what for finding in findings if not finding.holds]:
        raise InputError(
            f"exact: it does not satisfy {' or '.join(wrong)}. Correct one of them, or let "
            "`manufactured: true` derive the source and the boundary data from it."
        )
    print("The problem is ready to train.")
    return 0


def _draw(problem: Problem, name: str, file: Path) -> None:
    """It comes first, since the picture helps most with a boundary that is then refused."""
    try:
        (draw_domain if problem.domain.moving == 2 else draw_views)(problem, name, file)
        print(f"{'picture':<14}{file}", flush=True)
    except OSError as error:
        logging.getLogger(__name__).warning("The domain's picture was not written: %s.", error)
