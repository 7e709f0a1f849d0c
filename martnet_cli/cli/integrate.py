"""`martnet integrate`."""

from dataclasses import asdict

from martnet_cli.base.atomic import write_json
from martnet_cli.base.device import choose_device
from martnet_cli.base.errors import InputError
from martnet_cli.cli.output import check_replaceable
from martnet_cli.cli.points import read_set, timed
from martnet_cli.cli.usage import parser
from martnet_cli.evaluation.estimate import has_estimate
from martnet_cli.geometry.space_time import SpaceTime
from martnet_cli.networks.coverage import Guesses
from martnet_cli.problem.ranges import with_parameters
from martnet_cli.refining.integrals import integrate
from martnet_cli.refining.integrand import Integrand
from martnet_cli.refining.watch import Watch, check_limits
from martnet_cli.training.folder import RunFolder


def run(words: list[str]) -> int:
    # argparse would take a formula such as -dn(u) for a flag.
    words = [
        f" {word}" if word[:1] == "-" and word[:2] not in ("--", "-o") else word for word in words
    ]
    arguments = parser("integrate").parse_intermixed_args(words)
    check_limits(arguments.refine, arguments.max_seconds, ("--refine", "--max-seconds"))
    watch, output = Watch(arguments.max_seconds), arguments.output
    if output and output.suffix.lower() != ".json":
        raise InputError(f"-o: {output} would hold JSON. End its name in .json.")
    check_replaceable(output)
    folder, device = RunFolder.open(arguments.run), choose_device(arguments.device)
    problem, (model, _) = folder.problem(device), folder.model(device)
    names, region = problem.coordinates, (problem.time or problem).region
    given = read_set(arguments.set, names)
    x = timed(region.deepest[None, : names.moving], model.domain, arguments.time)
    y, t = with_parameters(x, given, names, "Use --set."), None
    if isinstance(domain := model.domain, SpaceTime):
        t = float(y[0, -1])
        if not domain.has_time(y):
            ends = [domain.far] if domain.only_far else sorted([domain.given, domain.far])
            times = " to ".join(f"{end:g}" for end in ends)
            raise InputError(f"--time: {t:g} is outside this run's times, {times}.")
    formula, values = arguments.formula.strip(), y[0, names.moving : names.dim]
    integrand = Integrand(problem, model, formula, arguments.on, t, values)
    Guesses(model).add(y).warn()
    estimate = (folder.summary() or {}).get("error_estimate") if has_estimate(problem) else None
    found = integrate(integrand, arguments.refine, watch, arguments.seed, estimate)
    print(f"value        {found.value:.12g}\nuncertainty  {found.uncertainty:.2g}")
    if output:
        write_json(output, asdict(found))
    watch.pass_on_signal()
    return 0
