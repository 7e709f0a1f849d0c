"""The limit: martnet's network, optimiser and head solve, fitted to the exact solution itself."""

import torch

from benchmarks.contender import Contest
from martnet_cli.base.team import Team
from martnet_cli.jets.generator import Generator
from martnet_cli.methods.common.least_squares import NormalEquations, Rows
from martnet_cli.methods.conditional.method import Conditional
from martnet_cli.structure.pairs import add_pairs
from martnet_cli.training.optimizers import build_optimizer, learning_rate

BATCH, PARTS, USES = 512, 32, 4


def main() -> None:
    contest = Contest()
    problem, settings, exact = contest.problem, contest.job.settings, contest.problem.exact
    assert exact is not None
    method = Conditional(problem, settings, Team())
    method.start()
    model, network = method.model, method.model.network
    optimizer, step = build_optimizer(method.parameters(), settings.optimizer), 0

    def draw(count: int, *key: object) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Half uniform and half radial, as the errors are measured, with B and the target."""
        random = method.random(*key)
        x = torch.cat(
            [problem.region.uniform(count // 2, random), problem.region.radial(count // 2, random)]
        )
        x = x[random.permutation(count)]
        scale, target = model.number("scale"), exact.scalar(x) - model.scalar("base", x)
        return x, model.scalar("factor", x) / scale, target / scale

    while (progress := contest.progress()) < 1:
        if step % (PARTS * USES) == 0:
            x, factor, target = draw(BATCH * PARTS, step)
            inputs = network.inputs_at(x, torch.float32)
            factor, target = factor.float(), target.float()
        rows = slice(step % PARTS * BATCH, (step % PARTS + 1) * BATCH)
        for parameter in method.parameters():
            parameter.grad = None
        output = network.trained(inputs[rows])[:, 0]
        (factor[rows] * output - target[rows]).square().mean().backward()
        optimizer.param_groups[0]["lr"] = learning_rate(settings.optimizer, step, progress)
        optimizer.step()
        step += 1

    def block(index: int) -> Rows:
        x, factor, target = draw(1024, "head", index)
        values = factor[:, None] * network.features(x, Generator.derivative_along(x), None)[0]
        return values, values @ network.weights()[:, 0] - target

    add_pairs(problem, network, settings.network.pair_features)
    with torch.no_grad():
        (correction,) = NormalEquations(map(block, range(32))).solutions([1e-12])
    network.correct(correction[:, None])
    contest.finish(lambda x: model.evaluate(x)[:, 0], step)


if __name__ == "__main__":
    main()
