"""A generator applied to a tree with small networks inside it, by passing jets through it all."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.jets.generator import Generator
from martnet_cli.jets.jet import as_jet, written_out
from martnet_cli.jets.noise import Noise
from martnet_cli.networks.applied import Applied
from martnet_cli.networks.model import Model, Parts
from martnet_cli.networks.tape import Tape

CHUNK_SIZE = 40_000
"""Points are prepared in chunks of CHUNK_SIZE/d^2, so that a chunk fits the processor's cache."""


@dataclass(frozen=True)
class PreparedJets:
    """The jets that no weight changes: each network's `inputs`, and the `known` parts of u."""

    inputs: list[Tensor]
    known: Parts
    noise: Noise

    def __getitem__(self, rows: Tensor | slice) -> "PreparedJets":
        known = {node: jet[rows] for node, jet in self.known.items()}
        return PreparedJets([jet[rows] for jet in self.inputs], known, self.noise[rows])


class Nested:
    """The `Ansatz` of small networks. They do without a frame."""

    def __init__(self, model: Model) -> None:
        self.model, self.nets = model, model.small_networks

    @torch.no_grad()
    def prepare(self, y: Tensor, generator: Generator | None, dtype: torch.dtype) -> PreparedJets:
        generator = generator or Generator.derivative_along(torch.zeros_like(y[:1]))
        noise = Noise.of(generator, self.model.domain.coordinates.moving, invertible=True)
        size = 16 + CHUNK_SIZE // y.shape[1] ** 2
        chunks = [
            self._unlearned(noise[rows].coordinates(y[rows], generator[rows].drift), dtype)
            for rows in (slice(first, first + size) for first in range(0, len(y), size))
        ]
        jets = [written_out(torch.cat(own)) for own in zip(*chunks, strict=True)]
        inputs, known = jets[: len(self.nets)], jets[len(self.nets) :]
        return PreparedJets(inputs, dict(zip(self.model.unlearned, known, strict=True)), noise)

    def _unlearned(self, y: Tensor, dtype: torch.dtype) -> list[Tensor]:
        """What each network sees before any other has spoken, and then the known parts."""
        model, parts = self.model, Parts()
        inputs = [
            net.side_by_side([model.value(model.trees[own], y, parts) for own in net.inputs])
            for net in self.nets
        ]
        known = [model.value(node, y, parts) for node in model.unlearned]
        return [*(written_out(seen).to(dtype) for seen in inputs), *map(written_out, known)]

    def applied(
        self, prepared: PreparedJets, frame: Tensor | None = None, tape: Tape | None = None
    ) -> Applied:
        model, parts = self.model, dict(prepared.known)
        for net, seen in zip(self.nets, prepared.inputs, strict=True):
            if net.messages:
                heard = [model.forest.value(model.trees[own], None, parts) for own in net.messages]
                seen = torch.cat([seen, net.side_by_side(heard).to(seen.dtype)], -1)
            parts |= model.named(net(seen, tape))
        u = as_jet(model.forest.value(model.trees["u"], None, parts).flatten())
        return Applied(u.value, u.Lf, lambda: prepared.noise.gradient(u, model.domain.space.dim))

    def as_it_stands(self, y: Tensor, generator: Generator, frame: Tensor | None) -> Applied:
        return self.applied(self.prepare(y, generator, torch.float64))

    def values(
        self, prepared: Sequence[PreparedJets], tape: Tape | None = None
    ) -> Sequence[Tensor]:
        return [self.applied(part, None, tape).u for part in prepared]

    def trained_layers(self) -> list[Tensor]:
        return [layer for net in self.nets for layer in net.parameters()]

    def units(self) -> int:
        return sum(net.units for net in self.nets)
