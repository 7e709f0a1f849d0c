"""`martnet export`."""

import torch

from martnet_cli.base.errors import InputError
from martnet_cli.cli.usage import parser
from martnet_cli.reporting.export import export_model
from martnet_cli.training.folder import RunFolder


def run(words: list[str]) -> int:
    arguments = parser("export").parse_args(words)
    folder = RunFolder.open(arguments.run)
    file = arguments.output or folder.path / f"model.{arguments.format or 'pt2'}"
    suffixes = [f".{arguments.format}"] if arguments.format else [".pt2", ".onnx"]
    if file.suffix not in suffixes:
        raise InputError(f"-o: end the name {file} in {' or '.join(suffixes)}.")
    export_model(folder.model(torch.device("cpu"))[0], file)
    print(file)
    return 0
