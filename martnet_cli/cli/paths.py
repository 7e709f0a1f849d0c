"""`martnet paths`."""

from functools import partial
from pathlib import Path

from martnet_cli.base.errors import InputError
from martnet_cli.base.settings import ConditionalSettings
from martnet_cli.cli.composing import compose_job
from martnet_cli.methods.build import RIVALS
from martnet_cli.paths.plan import make_plan
from martnet_cli.paths.source import differences, obtain, shared_name
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.validation import validate
from martnet_cli.structure.idle import idle_axes, without_idle
from martnet_cli.training.placement import placed


def run(words: list[str]) -> int:
    job = compose_job(words)
    settings = job.settings
    problem = placed(partial(Problem, job.problem), settings)
    validate(problem)
    if problem.is_eigen and settings.method.name == "conditional":
        raise InputError(
            "method: for an eigenproblem the default method's paths follow the eigenfunction as it "
            "is learnt, so they cannot be made ahead. Add method=paper, or just train."
        )
    has_own = problem.time and (problem.equation.is_steered or problem.time.exercise)
    if settings.method.name in RIVALS or has_own:
        raise InputError(
            "method: these paths are made as training goes, since they follow a control, go from "
            "date to date or belong to a rival method. Just train."
        )
    if isinstance(settings.method, ConditionalSettings) and settings.method.drop_idle:
        problem = without_idle(problem, tuple(idle_axes(problem)))
    plan = make_plan(problem, settings.sampler)
    file = Path(settings.sampler.file or f"outputs/{job.name}/{shared_name(problem, plan)}")
    if changed := differences(obtain(file, problem, plan).plan, plan):
        raise InputError(
            f"sampler.file: {file} exists and was made with another {', '.join(changed)}. Choose "
            "another name, or delete it."
        )
    print(file)
    return 0
