"""`martnet resume`."""

import json

from martnet_cli.base.errors import InputError, suggest
from martnet_cli.base.settings import TrainerSettings, read_settings
from martnet_cli.cli.jobs import resume
from martnet_cli.cli.usage import parser
from martnet_cli.training.folder import RunFolder

_CHANGEABLE = ["device", "threads", *(f"trainer.{name}" for name in TrainerSettings.model_fields)]


def run(words: list[str]) -> int:
    arguments = parser("resume").parse_args(words)
    folder = RunFolder.open(arguments.run)
    settings, changed = folder.settings().model_dump(), set()
    for word in arguments.overrides:
        key, _, text = word.partition("=")
        if key not in _CHANGEABLE:
            raise InputError(
                f"{key}: a resumed run cannot change that. {suggest(key, _CHANGEABLE)}"
            )
        try:
            value = json.loads(text)
        except ValueError:
            value = text
        (settings["trainer"] if "." in key else settings)[key.removeprefix("trainer.")] = value
        changed.add(key)
    if "trainer.steps" in changed:
        # The limit that ended the run would end it again, short of the steps asked for.
        ended_by = (folder.summary() or {}).get("stopped_by")
        if ended_by in ("max_seconds", "tolerance") and f"trainer.{ended_by}" not in changed:
            settings["trainer"][ended_by] = None
        if ended_by == "stalled" and "trainer.stop_stalled" not in changed:
            settings["trainer"]["stop_stalled"] = False
    extend = bool(changed & {"trainer.steps", "trainer.max_seconds", "trainer.tolerance"})
    resume(folder, read_settings(settings), extend)
    return 0
