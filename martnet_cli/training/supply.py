"""Deciding where a run's paths come from, and checking that before anything is written."""

from pathlib import Path

from martnet_cli.base.progress import stage
from martnet_cli.methods.method import Method
from martnet_cli.paths.plan import make_plan
from martnet_cli.paths.source import Store, Stream, check_pool, differences, obtain, shared_name
from martnet_cli.paths.store import PathFile, check_room


class Supply:
    """`settings` are the sampler's with the file's full path, and `file` is this rank's own."""

    def __init__(self, method: Method, folder: Path, shared: Path | None, resuming: bool) -> None:
        self.method, self.settings = method, method.settings.sampler
        self.warnings: list[str] = []
        self.file: Path | None = None
        if method.least_paths is not None:
            self.plan = make_plan(method.problem, self.settings, method.team.rank)
            if self.settings.mode == "store":
                self.file = self._choose_file(folder, shared, resuming)
                self._check_file(self.file)
            check_pool(self.plan, method.least_paths, method.problem.device)
        if self.settings.file and self.file is None:
            self.warnings.append("sampler.file is not used: this run makes its paths as it goes.")

    @stage("making paths")
    def attach(self) -> None:
        problem, least = self.method.problem, self.method.least_paths
        if least is not None and self.file is not None:
            self.method.source = Store(obtain(self.file, problem, self.plan), self.settings, least)
        elif least is not None:
            self.method.source = Stream(problem, self.plan, self.settings, least)

    def _choose_file(self, folder: Path, shared: Path | None, resuming: bool) -> Path:
        rank = self.method.team.rank
        suffix = f".rank{rank}" if rank else ""
        own = folder / f"paths{suffix}.h5"
        if self.settings.file:
            file = Path(self.settings.file).expanduser().absolute()
        elif shared:
            file = shared.absolute() / shared_name(self.method.problem, self.plan)
        else:
            return own
        self.settings = self.settings.model_copy(update={"file": str(file)})
        file = file.with_stem(file.stem + suffix)
        # A resumed run whose file is gone makes the same paths again, in its own folder.
        return own if resuming and not file.exists() else file

    def _check_file(self, file: Path) -> None:
        if not file.exists():
            check_room(file, self.plan)
            return
        stored = PathFile(file, self.method.problem).plan
        if changed := differences(stored, self.plan):
            self.warnings.append(
                f"{file} was made with another {', '.join(changed)}, and is used as it is."
            )
        self.plan = stored
        # The run records what was really used, so that it can make those paths again.
        self.settings = self.settings.model_copy(update={
            "paths": stored.paths, "dt": stored.dt, "horizon": stored.steps * stored.dt,
            "start": stored.start, "seed": stored.seed, "drift": stored.drift,
        })  # fmt: skip
