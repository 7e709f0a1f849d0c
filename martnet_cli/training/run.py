"""A run from its checks to its summary: new, or resumed from its folder."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from martnet_cli.base.errors import InputError, Interrupted
from martnet_cli.base.settings import Settings
from martnet_cli.base.team import Team
from martnet_cli.evaluation.checks import check_problem
from martnet_cli.evaluation.describe import trivial_warnings
from martnet_cli.methods.build import build_method
from martnet_cli.networks.model import Model
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.slips import check_slips
from martnet_cli.training.board import check_installed
from martnet_cli.training.budget import step_budget
from martnet_cli.training.folder import RunFolder
from martnet_cli.training.loop import Trainer
from martnet_cli.training.summary import assessed, outline, unused_note
from martnet_cli.training.supply import Supply

log = logging.getLogger(__name__)
_FILE_ONLY = {"file_only": True}


@dataclass
class Run:
    """`began` is when the work on it began, by `time.monotonic`. `draw` makes the figures."""

    name: str
    problem: Problem
    settings: Settings
    folder: RunFolder
    team: Team
    began: float
    draw: Callable[[RunFolder, Model, Problem], None]

    def train(
        self, shared_paths: Path | None = None, on_claim: Callable[[], None] | None = None
    ) -> dict[str, Any]:
        """Train into a new folder. Runs with the same `shared_paths` folder share path files."""
        with self._threads():
            supply, warnings = self._prepare(None, shared_paths)
            with self._claimed():
                self.team.from_leader(lambda: self._begin(on_claim))
                return self._complete(supply, None, warnings)

    def resume(self, extend: bool) -> dict[str, Any]:
        """Go on from the newest whole checkpoint. With `extend`, even if training had stopped."""
        with self._threads(), self._claimed():
            state = self.folder.checkpoints.latest(self.problem.device)
            summary = self.folder.summary()
            if state and extend:
                steps = self.settings.trainer.steps
                if isinstance(steps, int) and steps < state["step"] + (not state["stopped_by"]):
                    raise InputError(
                        f"trainer.steps: the run is at step {state['step']}. Ask for more."
                    )
                if steps != state["step"]:
                    state["stopped_by"] = None
                elif self._asks_for_less_error():
                    raise InputError(
                        f"trainer.tolerance: the run has taken all its {steps} steps, so resuming "
                        "cannot lower its error. Train again, or if it learns by steps, raise "
                        "trainer.steps too."
                    )
            if state and state["stopped_by"] and summary and summary.get("status") == "finished":
                return summary
            supply, warnings = self._prepare(state, None)
            self.team.from_leader(self._reopen)
            return self._complete(supply, state, warnings)

    def _asks_for_less_error(self) -> bool:
        before, now = (
            own.trainer.tolerance or 0 for own in (self.folder.settings(), self.settings)
        )
        return 0 < now < before

    def _prepare(
        self, state: dict[str, Any] | None, shared: Path | None
    ) -> tuple[Supply, list[str]]:
        """Everything that can refuse the input, before anything is written."""
        problem, settings = self.problem, self.settings
        if settings.trainer.tensorboard:
            check_installed()
        warnings = [f"{finding}." for finding in check_problem(problem) if not finding.holds]
        warnings += trivial_warnings(problem) + ([] if state else check_slips(problem))
        spec = state and (state["trained"] or state)["spec"]
        method = build_method(problem, settings, self.team, spec)
        steps = step_budget(settings.trainer, method.default_steps)
        every = settings.trainer.log_every
        if every == "auto":
            every = 100 if steps >= 4000 else 10 if steps >= 100 else 1
        supply = Supply(method, self.folder.path, shared, resuming=state is not None)
        if self.team.leads and not state and (note := unused_note(method)):
            log.warning(note)
        update = {"sampler": supply.settings, "threads": torch.get_num_threads()}
        self.settings = settings.model_copy(update=update).with_trainer(
            steps=steps, log_every=every
        )
        method.settings = self.settings
        return supply, warnings + supply.warnings

    def _begin(self, on_claim: Callable[[], None] | None) -> None:
        self.folder.check_free()
        if on_claim:
            on_claim()
        self._reopen()

    def _reopen(self) -> None:
        """Until the run ends there is no summary, so that a kill cannot leave an outdated one."""
        self.folder.summary_file.unlink(missing_ok=True)
        self.folder.write_record(self.name, self.problem, self.settings)

    def _complete(
        self, supply: Supply, state: dict[str, Any] | None, warnings: list[str]
    ) -> dict[str, Any]:
        method, leads = supply.method, self.team.leads
        before = state["seconds"] if state else 0.0
        trainer = Trainer(method, self.folder, lambda: before + time.monotonic() - self.began)
        with self._recorded(trainer, warnings) if leads else nullcontext():
            action = f"Resuming from step {state['step']:,}" if state else "Training"
            setup = f"{self.name}, method={self.settings.method.name}, on {self.problem.device}"
            log.info("%s: %s, in %s", action, setup, self.folder.path)
            for warning in warnings:
                log.warning(warning)
            if state:
                trainer.restore(state)
            supply.attach()
            start_up = time.monotonic() - self.began
            trainer.run()
            if not leads:
                return {}
            summary = assessed(self.name, trainer, warnings)
            if self.settings.trainer.figures:
                self.draw(self.folder, method.answer, self.problem)
            summary |= {"seconds": trainer.clock(), "start_up_seconds": start_up}
            self.folder.write_summary(summary)
            log.info("Finished at step %d.", trainer.step, extra=_FILE_ONLY)
        return summary

    @contextmanager
    def _recorded(self, trainer: Trainer, warnings: list[str]) -> Iterator[None]:
        """Keep the log in the folder, and leave a summary there if the run ends early."""
        with self.folder.logged():
            try:
                yield
            except (Interrupted, KeyboardInterrupt, Exception) as error:
                failed = isinstance(error, Exception)
                summary = outline(
                    self.name, trainer, "failed" if failed else "interrupted", warnings
                )
                log.info("Stopped at step %d: %r", trainer.step, error, extra=_FILE_ONLY)
                with suppress(OSError):
                    self.folder.write_summary(summary | ({"reason": str(error)} if failed else {}))
                raise

    @contextmanager
    def _claimed(self) -> Iterator[None]:
        with ExitStack() as stack:
            self.team.from_leader(lambda: stack.enter_context(self.folder.claimed()))
            yield

    @contextmanager
    def _threads(self) -> Iterator[None]:
        before, wanted = torch.get_num_threads(), self.settings.threads
        torch.set_num_threads(min(before, 8) if wanted == "auto" else wanted)
        try:
            # Handing each small backward pass to a GPU's own thread costs more than the pass.
            with torch.autograd.set_multithreading_enabled(False):
                yield
        finally:
            torch.set_num_threads(before)
