import csv
import signal
import time
from itertools import chain, count

import pytest

from martnet_cli import solve
from martnet_cli.base.deadline import Deadline
from martnet_cli.cli.composing import compose_job
from martnet_cli.estimate.effort import Effort
from martnet_cli.methods.conditional.errors import error_field
from martnet_cli.methods.conditional.method import Conditional
from martnet_cli.training.budget import ENDLESS, Review, has_stalled, step_budget
from martnet_cli.training.folder import RunFolder
from martnet_cli.training.loop import Trainer
from tests.helpers import (
    PLAIN,
    TINY,
    built_in,
    martnet,
    method,
    problem,
    random,
    same_weights,
    summary,
)


@pytest.mark.parametrize(
    ("words", "steps"),
    [
        ([], 1000),
        (["trainer.tolerance=0"], 1000),
        (["trainer.tolerance=1e-2"], 1000),
        (["trainer.tolerance=2.5e-5"], 2000),
        (["trainer.tolerance=1e-12"], 10_000),
        (["trainer.max_seconds=600"], ENDLESS),
        (["trainer.max_seconds=600", "trainer.steps=7"], 7),
    ],
)
def test_a_longer_budget_buys_steps(words, steps):
    assert step_budget(compose_job(["problem=sine2d", *words]).settings.trainer, 1000) == steps


@pytest.mark.parametrize(
    ("rates", "defects", "stalled"),
    [
        ([1, 1, 1, 1], [1, 0.1, 0.1, 0.1], False),
        ([1, 1, 0.5, 0.2], [1, 0.1, 0.1, 0.1], True),
        ([1, 1, 0.5, 0.2], [1, 0.1, 0.1, 0.07], False),
        ([1, 1, 1, 1], [1e-4, 0.1, 0.05, 0.02], True),
        ([1, 1, 1, 1], [1e-2, 0.1, 0.05, 0.02], False),
    ],
)
def test_what_counts_as_stalled(rates, defects, stalled):
    pairs = enumerate(zip(rates, defects, strict=True))
    assert has_stalled([Review(1000 * i, i / 10, *own) for i, own in pairs]) == stalled


@pytest.mark.parametrize(("later", "steps"), [(0.13, 1200), (0.01, 2000)])
def test_a_run_that_nears_a_stall_is_reviewed_early(monkeypatch, later, steps):
    """At step 1,000 it is just short of hopeless. It goes on only if it has gained since."""
    defects, seen = {0: 0.007, 200: 0.2, 500: 0.15, 1000: 0.13}, []

    def review(self, step, last):
        seen.append(step)
        return defects.get(step, later)

    def idle_step(self, progress):
        self.step += 1
        return {}

    monkeypatch.setattr(Conditional, "review", review)
    monkeypatch.setattr(Trainer, "_take_step", idle_step)
    found = solve("sine2d", [*TINY, "trainer.tolerance=1e-9", "trainer.steps=2000"]).summary
    assert found["steps"] == steps
    assert sorted(set(seen)) == sorted({*defects, 1200, steps})


@pytest.mark.slow
def test_a_stalled_run_stops_says_so_and_can_be_extended(capsys):
    words = ["trainer.tolerance=1e-14", "network.widths=[4,4]", "sampler.paths=1000", *PLAIN]
    solution = solve(
        "sine2d", [*words, "trainer.steps=2000", "trainer.figures=false"], folder="run"
    )
    assert (solution.summary["stopped_by"], solution.summary["steps"]) == ("stalled", 1000)
    assert solution.summary["errors"]["rel_l2"] < 1e-10
    assert "not improving" in martnet(capsys, "report", "run")[1]
    assert martnet(capsys, "resume", "run", "trainer.steps=1002")[0] == 0
    assert summary("run")["steps"] == 1002


@pytest.mark.parametrize(("progress", "stalled"), [(0.8, True), (0.97, False)])
def test_a_run_that_is_nearly_over_is_left_to_end(progress, stalled):
    rates = {1000: 1e-2, 2000: 2e-3, 4000: 1e-3}
    reviews = [Review(step, progress * step / 4000, rate, 1.0) for step, rate in rates.items()]
    assert has_stalled(reviews) == stalled


def test_the_rate_decays_over_the_time_that_start_up_leaves(tmp_path):
    seconds = chain([90, 90, 90, 90], count(90, 0.25))
    built = method(problem(boundary="u = x[0]"), *TINY, "method.head_solve=false")
    built.settings = built.settings.with_trainer(steps=ENDLESS, max_seconds=100, log_every=1)
    Trainer(built, folder := RunFolder(tmp_path), lambda: next(seconds)).run()
    with folder.metrics_file.open() as file:
        first = list(csv.DictReader(file))[1]
    optimizer = built.settings.optimizer
    assert float(first["lr"]) == pytest.approx(optimizer.lr / optimizer.warmup)


def test_an_estimate_takes_the_paths_that_there_is_time_for():
    built = method(built_in("sine2d"), *TINY)
    x, taken = built.problem.region.uniform(4, random()), {}
    for seconds in (1, 20, 1000):
        ticks = iter([0, *[10] * 9])  # the first paths take ten seconds
        effort = Effort(4, 64, steps=4, cutoff=0.5, deadline=Deadline(ticks.__next__, seconds))
        field = error_field(built.problem, built.model, effort, random())
        taken[seconds] = field.samples(x, 64).shape[1], field.hurried
    assert taken == {1: (8, True), 20: (17, True), 1000: (64, False)}


def test_a_signal_ends_a_review_and_the_run_resumes_as_if_whole(capsys, monkeypatch):
    words = ["train", "problem=sine2d", *TINY, "trainer.steps=30"]
    assert martnet(capsys, *words, "hydra.run.dir=whole")[0] == 0
    review, went_on = Conditional.review, []

    def signalled(self, step, last):
        if last:
            self.model.number("shift").add_(1)  # a review may stop with the model half changed
            signal.raise_signal(signal.SIGTERM)
            for _ in range(1000):
                time.sleep(0.01)
            went_on.append(step)
        return review(self, step, last)

    with monkeypatch.context() as patched:
        patched.setattr(Conditional, "review", signalled)
        assert martnet(capsys, *words, "hydra.run.dir=run")[0] == 128 + signal.SIGTERM
    assert not went_on
    assert martnet(capsys, "resume", "run")[0] == 0
    assert same_weights("whole", "run")
