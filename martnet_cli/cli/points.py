"""The points that a command is given: in a file, with `--time`, and with a family's `--set`."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from martnet_cli.base.coordinates import CoordinateNames
from martnet_cli.base.errors import InputError
from martnet_cli.geometry.domain import Domain
from martnet_cli.geometry.space_time import SpaceTime, with_time
from martnet_cli.networks.coverage import Guesses
from martnet_cli.networks.model import Model
from martnet_cli.problem.ranges import by_column, with_parameters
from martnet_cli.reading.tables import Array, read_rows

log = logging.getLogger(__name__)


def read_set(words: Sequence[str], names: CoordinateNames) -> dict[str, Tensor]:
    """From `r=0.05`, `vol=0.2,0.3` or `r=0.05,vol0=0.2`, the values by column."""
    given: dict[str, Tensor] = {}
    for part in (own for word in words for own in re.split(r"[,\s]+(?=\w+\s*=)", word.strip())):
        word, _, text = (own.strip() for own in part.partition("="))
        try:
            values = [float(own) for own in re.split(r"[,\s]+", text.strip("[]() "))]
        except ValueError:
            raise InputError(f"--set: write NAME=NUMBER, as in r=0.05, not '{part}'.") from None
        if word in given:
            raise InputError(f"--set: {word} is given twice.")
        given[word] = torch.tensor(values, dtype=torch.float64).squeeze(0)
    found = by_column(given, names, "--set")
    for column in (key for key, own in found.items() if own.ndim or not own.isfinite()):
        raise InputError(f"--set: give {column} one finite number.")
    return found


def timed(x: Tensor, domain: Domain, time: float | None) -> Tensor:
    """For points without a family's parameters. Those that lack a time get this, or the far end."""
    if not isinstance(domain, SpaceTime):
        if time is not None:
            raise InputError("--time: this run's problem has no time. Leave it out.")
        return x
    if x.shape[1] == domain.space.moving:
        return with_time(x, domain.far if time is None else time)
    if time is not None:
        raise InputError("--time: the points have a column t. Leave out one of the two.")
    return x


def fixed_by(columns: Mapping[str, Array], given: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The table's further columns, and what `--set` has given."""
    for column in columns.keys() & given.keys():
        raise InputError(f"--set: the table has a column {column}. Leave out one of the two.")
    return {key: torch.from_numpy(own) for key, own in columns.items()} | dict(given)


def pieces_of(
    file: str, domain: Domain, words: Sequence[str], time: float | None = None, valued: bool = False
) -> Iterator[Tensor]:
    """A file's rows as the model's points. If they are `valued`, a last column has u."""
    names, has_time, is_first = domain.coordinates, domain.space is not domain, True
    given = read_set(words, names)
    needed = [column for column in names.ranged if column not in given]
    for rows in read_rows(file, names.own, list(names.ranged), needed, valued, has_time):
        table = torch.from_numpy(rows.points)
        x, value = table.split([table.shape[1] - valued, int(valued)], 1)
        if is_first and has_time and time is None and not valued and x.shape[1] == names.moving:
            log.info("The points have no column t, so they are taken at the far end of time.")
        x, values = timed(x, domain, time), fixed_by(rows.columns, given)
        x = with_parameters(x, values, names, "Give it a column, or use --set.")
        yield torch.cat([x, value], 1).to(domain.device)
        is_first = False


def points_in(
    file: str, model: Model, words: Sequence[str], time: float | None = None
) -> Iterator[Tensor]:
    """The file's points in pieces, with warnings at the end for those where u is not known."""
    domain, outside, guesses = model.domain, 0, Guesses(model)
    for x in pieces_of(file, domain, words, time):
        outside += int((~domain.contains(x)).sum())
        guesses.add(x)
        yield x
    if outside:
        log.warning(
            "%d of %d points are outside the domain%s or not finite, and give nan.",
            outside,
            guesses.total,
            ", outside its times" * (domain.space is not domain),
        )
    guesses.warn()
