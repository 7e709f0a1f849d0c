"""The training loop, which is the same for every method."""

import copy
import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from tqdm import tqdm

from martnet_cli.base import signals
from martnet_cli.base.deadline import Deadline
from martnet_cli.base.errors import Interrupted, RunError
from martnet_cli.base.memory import release_freed_memory
from martnet_cli.base.progress import stage
from martnet_cli.evaluation.blow_up import blow_up_warning
from martnet_cli.evaluation.exact import Errors
from martnet_cli.methods.common.review import is_review_step
from martnet_cli.methods.method import Method, Term
from martnet_cli.training.budget import ENDLESS, SOONEST_REVIEW, Review, has_stalled, is_hopeless
from martnet_cli.training.folder import RunFolder
from martnet_cli.training.metrics import Metrics
from martnet_cli.training.optimizers import Optimizer, build_optimizer, learning_rate

log = logging.getLogger(__name__)


RECOVERIES, SLOWER = 3, 0.25
"""A run that diverges goes back to its last checkpoint, with the learning rate times this. If
that never helps, it ends with the best model that a review has measured."""
BLOWN_UP = 1e4
"""A defect counts as divergence if it is this many times both 1 and the least one so far."""
ERROR_POINTS = 1024
"""The errors in metrics.csv are taken at so many."""
SNAPSHOT_SECONDS = 1.0
"""A signal ends a long step or a review, and the run goes back by at most this much besides."""


class _DivergedError(Exception):
    """The message says what was seen."""


class Trainer:
    """Once training is over, `stopped_by` is steps, max_seconds, tolerance, stalled, diverged or
    sources."""

    def __init__(self, method: Method, folder: RunFolder, clock: Callable[[], float]) -> None:
        self.method, self.folder, self.clock, self.team = method, folder, clock, method.team
        self.options = method.settings.trainer
        assert isinstance(self.options.steps, int)
        assert isinstance(self.options.log_every, int)
        self.steps, self.log_every = self.options.steps, self.options.log_every
        method.deadline = Deadline(clock, self.options.max_seconds or math.inf)
        self.parameters = method.parameters()
        self.optimizer, self.rate = self._new_optimizer(), math.nan
        self.errors = Errors(method.problem, method.model, ERROR_POINTS)
        self.step, self.started, self.saved_step = 0, False, -1
        self.stopped_by: str | None = None
        self.recoveries, self.least_defect, self.start_up = 0, math.inf, 0.0
        self.reviews: list[Review] = []
        self.last_told = time.monotonic()
        self._snapshot: dict[str, Any] | None = None

    def _new_optimizer(self) -> Optimizer | None:
        settings = self.method.settings.optimizer
        return build_optimizer(self.parameters, settings) if self.parameters else None

    def restore(self, state: dict[str, Any]) -> None:
        if self.optimizer and state["optimizer"]:
            self.optimizer.load_state_dict(state["optimizer"])
        self.method.restore(state, state["methods"][self.team.rank % len(state["methods"])])
        self.step = self.saved_step = state["step"]
        self.stopped_by, self.started = state["stopped_by"], True
        self.recoveries = state["recoveries"]
        self.least_defect = state["least_defect"]
        self.start_up = state["start_up"]
        self.reviews = [Review(*own) for own in state["reviews"]]
        self._snapshot = None

    def run(self) -> None:
        metrics = self._open_metrics()
        bar = tqdm(
            total=self.steps if self.steps < ENDLESS else None,
            initial=self.step,
            disable=None if self.team.leads else True,
            leave=False,
            unit="step",
        )
        with signals.deferred() as received, bar:
            if not self.started:
                with self._abandonable(received):
                    with stage("making the first model"):
                        self.method.start()
                    self._after_step({}, self.clock(), metrics, bar)
            elif not self.stopped_by:
                self._save(metrics)  # if the run is being extended, that must outlast a kill
            released = 0.0
            while not self.stopped_by:
                flags = [received.numbers[0] if received.numbers else 0, received.warned]
                device = self.method.problem.device
                signal, warned, now = self.team.largest([*flags, self.clock()], device)
                if signal or warned:
                    received.warned = False
                    self._save(metrics)
                if signal:
                    raise Interrupted(int(signal))
                try:
                    self._take_snapshot(now)
                    with self._abandonable(received):
                        self._after_step(self._take_step(self._progress(now)), now, metrics, bar)
                except _DivergedError as sign:
                    metrics = self._recover(str(sign))
                    if self.recoveries > RECOVERIES:
                        self.stopped_by = "diverged"
                        self._after_step({}, now, metrics, bar)
                bar.update(self.step - bar.n)
                if now > released + 1:
                    release_freed_memory()
                    released = now
        if received.numbers and self.team.size == 1:
            raise Interrupted(received.numbers[0])

    def _take_snapshot(self, now: float) -> None:
        is_old = not self._snapshot or now > self._snapshot["seconds"] + SNAPSHOT_SECONDS
        if is_old and self.team.size == 1:
            self._snapshot = copy.deepcopy(self._state())

    @contextmanager
    def _abandonable(self, received: signals.Received) -> Iterator[None]:
        """If a signal ends the block, the last snapshot is saved. Several processes have to stop
        together, so they finish the block."""
        if self.team.size > 1:
            yield
            return
        try:
            with received.impatient():
                yield
        except Interrupted:
            if self._snapshot and self._snapshot["step"] >= self.saved_step:
                self.restore(self._snapshot)
                self._save(self._open_metrics())
            self.step = max(self.saved_step, 0)
            raise

    def _progress(self, now: float) -> float:
        """The share of the steps that is over, or of the time that start-up has left for them."""
        left = (self.options.max_seconds or math.inf) - self.start_up
        return max(self.step / max(self.steps, 1), (now - self.start_up) / left if left > 0 else 1)

    def _open_metrics(self) -> Metrics | None:
        if not self.team.leads:
            return None
        return Metrics(self.folder.metrics_file, self.saved_step, self.options.tensorboard)

    def _recover(self, sign: str) -> Metrics | None:
        last = f"The last good checkpoint is {self.folder.checkpoints.files()[-1]}."
        if self.step == 0:
            raise RunError(f"{sign}, before any training. Check the formulas there. {last}")
        is_last = self.recoveries >= RECOVERIES
        nonlinear = not self.method.problem.equation.is_linear
        if is_last and nonlinear and (blow_up := blow_up_warning(self.method.problem)):
            raise RunError(f"Training diverged. {blow_up} {last}")
        if is_last and self.least_defect == math.inf:
            formulas = ", and check that the nonlinear terms are finite for any u"
            raise RunError(
                f"Training diverged, and did so again at {RECOVERIES} lower learning rates. "
                f"{sign}. Lower optimizer.lr{formulas * nonlinear}. {last}"
            )
        recoveries, device = self.recoveries + 1, self.method.problem.device
        state = self.team.from_leader(lambda: self.folder.checkpoints.latest(device))
        if state is None:
            raise RunError(f"Training diverged, and there is no whole checkpoint. {sign}.")
        self.optimizer = self._new_optimizer()
        self.restore(state | {"recoveries": recoveries})
        purpose = "to end with the best model so far" if is_last else "with a lower learning rate"
        log.warning("%s. Going back to step %d %s.", sign, self.step, purpose)
        metrics = self._open_metrics()
        self._save(metrics)
        return metrics

    def _take_step(self, progress: float) -> dict[str, Term]:
        for parameter in self.parameters:
            parameter.grad = None
        self.method.progress = progress
        terms = self.method.backward(self.step)
        self.team.average_gradients(self.parameters)
        # The step's one wait for the device. Every rank sees a failure in the shared gradient.
        sums = [p.grad.sum() for p in self.parameters if p.grad is not None]
        if self.team.size == 1:
            sums += [term.value.detach().float() for term in terms.values()]
        if sums and not math.isfinite(torch.stack(sums).sum().item()):
            raise _DivergedError(self._failure(terms))
        if self.optimizer:
            rate = learning_rate(self.method.settings.optimizer, self.step, progress)
            self.rate = self.optimizer.param_groups[0]["lr"] = rate * SLOWER**self.recoveries
            self.optimizer.step()
        self.step += 1
        return terms

    def _after_step(
        self, terms: dict[str, Term], now: float, metrics: Metrics | None, bar: Any
    ) -> None:
        if self.step >= self.steps:
            self.stopped_by = "steps"
        elif now >= (self.options.max_seconds or math.inf):
            self.stopped_by = "max_seconds"
        defect = self._review(now) if self._is_review_due(now) else None
        if not self.step:
            self.start_up = self.team.largest([self.clock()], self.method.problem.device)[0]
        if self.stopped_by:
            self.method.settle()
        if metrics and (self.stopped_by or self.step % self.log_every == 0):
            row = self._row(terms, defect)
            metrics.append(row)
            self._tell(row, bar)
        if self.stopped_by or self.step % self.options.checkpoint_every == 0:
            self._save(metrics)

    @property
    def _may_stall(self) -> bool:
        return bool(self.options.stop_stalled and self.options.tolerance)

    def _is_review_due(self, now: float) -> bool:
        if self.stopped_by or is_review_step(self.step):
            return True
        may_be_early = self._may_stall and self.step % SOONEST_REVIEW == 0
        return may_be_early and is_hopeless(self.reviews, self._progress(now))

    @stage("solving or reviewing the model")
    def _review(self, now: float) -> float | None:
        """The method's defect, by which the run may stop."""
        defect = self.method.review(self.step, last=bool(self.stopped_by))
        if defect is None:
            return None
        if not self.stopped_by and defect > BLOWN_UP * max(1, self.least_defect):
            raise _DivergedError(f"The defect has grown to {defect:.0e} by step {self.step}")
        self.least_defect = min(self.least_defect, defect)
        if defect < self.method.tolerance(self.step):
            self.stopped_by = self.method.ended_by
        elif not self.stopped_by:
            progress = self._progress(now)
            rate = learning_rate(self.method.settings.optimizer, self.step, progress)
            self.reviews.append(
                Review(self.step, progress, rate if self.optimizer else 1.0, defect)
            )
            if self._may_stall and has_stalled(self.reviews):
                self.stopped_by, defect = "stalled", self.method.review(self.step, last=True)
        return defect

    def _row(self, terms: dict[str, Term], defect: float | None) -> dict[str, float]:
        row = {"step": self.step, "seconds": round(self.clock(), 3)}
        row["lr"] = self.rate if terms else math.nan
        row |= dict.fromkeys(self.method.terms, math.nan)
        row |= {name: float(term.value.detach()) for name, term in terms.items()}
        if defect is not None:
            row["fresh_defect"] = defect
        eigenvalues = self.method.eigenvalues()
        row |= {"lam" + (str(i + 1) if i else ""): value for i, value in enumerate(eigenvalues)}
        if self.errors.model is not self.method.answer:
            self.errors = Errors(self.method.problem, self.method.answer, ERROR_POINTS)
        errors = self.errors(eigenvalues)
        if "eigenvalue_abs" in errors:
            row["eigenvalue_abs"] = max(errors["eigenvalue_abs"])
        return row | {name: value for name, value in errors.items() if isinstance(value, float)}

    def _tell(self, row: dict[str, float], bar: Any) -> None:
        """The progress bar on a terminal, and a line now and then in a log file."""
        names = [*self.method.terms[:2], "lam", "rel_l2"]
        text = "  ".join(f"{n} {row[n]:.4g}" for n in names if not math.isnan(row.get(n, math.nan)))
        bar.set_postfix_str(text, refresh=False)
        if text and time.monotonic() - self.last_told > 20:
            self.last_told = time.monotonic()
            total = f" of {self.steps}" * (self.steps < ENDLESS)
            log.info("step %d%s  %s", self.step, total, text, extra={"progress": True})

    def _save(self, metrics: Metrics | None) -> None:
        state = self._state()
        if metrics:
            metrics.sync()
            self.folder.checkpoints.save(state)
        self.saved_step = self.step

    def _state(self) -> dict[str, Any]:
        methods, domain = self.team.gather(self.method.state()), self.method.model.domain
        return self.method.stored_models() | {
            "step": self.step, "seconds": self.clock(), "stopped_by": self.stopped_by,
            "dim": domain.dim, "domain": domain.spec, "eigenvalues": self.method.eigenvalues(),
            "optimizer": self.optimizer and self.optimizer.state_dict(), "methods": methods,
            "recoveries": self.recoveries, "least_defect": self.least_defect,
            "reviews": [list(own) for own in self.reviews], "start_up": self.start_up,
        }  # fmt: skip

    def _failure(self, terms: dict[str, Term]) -> str:
        """Name the first term that is not finite, or else the largest, and its worst point."""
        sizes = {
            n: float(t.value.detach().float().nan_to_num(math.inf, math.inf))
            for n, t in terms.items()
            if n != "loss"
        }
        name = max(sizes, key=lambda key: sizes[key])
        term, place = terms[name], ""
        if term.parts is not None and term.x is not None:
            worst = term.parts.detach().abs().nan_to_num(math.inf, math.inf).argmax()
            place = f" at {self.method.problem.coordinates.show(term.x[worst])}"
        fault = f"The {name} term is not finite{place}"
        if math.isfinite(sizes[name]):
            fault = f"The gradient is not finite; the largest term is {name}{place}"
        return f"{fault}, in step {self.step + 1}"
