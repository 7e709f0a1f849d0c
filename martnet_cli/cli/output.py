"""The file after `-o`, which must not cost the user a run or the command's own input."""

from pathlib import Path

from martnet_cli.base.errors import InputError
from martnet_cli.training.folder import RunFolder


def check_replaceable(output: Path | None, table: str | None = None) -> None:
    """`table` is the file that the command reads."""
    if output is None or not output.exists():
        return
    if table and (read := Path(table).expanduser()).exists() and output.samefile(read):
        raise InputError(f"-o: {output} is the file of points. Choose another name.")
    file = output.resolve()
    if RunFolder(file.parent).owns(file.name):
        raise InputError(f"-o: {output} is a part of the run in its folder. Choose another name.")
