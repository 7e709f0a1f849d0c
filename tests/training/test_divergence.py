import math

import pytest

from martnet_cli import RunError, solve
from martnet_cli.methods.conditional.method import Conditional
from martnet_cli.methods.conditional.selection import FieldSelection
from martnet_cli.training.metrics import read_metrics
from tests.helpers import TINY, spec, summary_of

GIVEN = spec(boundary="u = exp(x[0])*cos(x[1])", exact="exp(x[0])*cos(x[1])")
WORDS = [*TINY, "trainer.steps=30", "trainer.checkpoint_every=10", "optimizer.warmup=0"]


def spoil(monkeypatch, times, size=math.nan):
    """Ruin the weights at step 14, this many times."""
    real, left = Conditional.backward, [times]

    def backward(self, step):
        if step == 14 and left[0]:
            left[0] -= 1
            self.model.network.head.data.fill_(size)
        return real(self, step)

    monkeypatch.setattr(Conditional, "backward", backward)


def test_a_run_that_diverges_goes_back_and_on_at_a_lower_rate(monkeypatch):
    plain = read_metrics(solve(GIVEN, WORDS).folder / "metrics.csv")
    spoil(monkeypatch, 1)
    solution = solve(GIVEN, WORDS)
    metrics = read_metrics(solution.folder / "metrics.csv")
    assert metrics["step"] == list(range(31))
    assert (metrics["lr"][10], metrics["lr"][11]) == (plain["lr"][10], plain["lr"][11] / 4)
    assert "diverged 1 time" in solution.summary["notes"][-1]


def test_a_run_that_keeps_diverging_ends_with_its_best_model(monkeypatch):
    first = summary_of(GIVEN, *WORDS, "network.degree=8", "trainer.steps=0")["errors"]["rel_l2"]
    spoil(monkeypatch, 99)
    found = summary_of(GIVEN, *WORDS, "network.degree=8")
    assert (found["stopped_by"], found["steps"]) == ("diverged", 10)
    assert found["errors"]["rel_l2"] < 1.5 * first


def test_a_run_that_keeps_diverging_fails_if_it_has_measured_no_model(monkeypatch):
    spoil(monkeypatch, 99)
    monkeypatch.setattr(Conditional, "review", lambda *_, **__: None)
    with pytest.raises(RunError, match="Training diverged") as raised:
        solve(GIVEN, WORDS)
    assert "formulas" not in str(raised.value)
    assert "trainer.steps" not in str(raised.value)


def test_a_run_ends_with_the_best_model_that_it_had(monkeypatch):
    first = summary_of(GIVEN, *WORDS, "network.degree=8", "trainer.steps=0")["errors"]["rel_l2"]
    spoil(monkeypatch, 1, 3.0)
    monkeypatch.setattr("martnet_cli.methods.common.review.HOPELESS", math.inf)
    real = Conditional.review

    def review(self, step, last):
        if step:  # the last solve would mend what was spoiled
            monkeypatch.setattr(FieldSelection, "_is_due", lambda *_: False)
        return real(self, step, last)

    monkeypatch.setattr(Conditional, "review", review)
    assert summary_of(GIVEN, *WORDS, "network.degree=8")["errors"]["rel_l2"] == first
