"""What a run produces: a function from points (N, d) to values (N, outputs), in float64."""

from typing import Any

import torch
from torch import Tensor, nn

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import Domain
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Factor, Feature
from martnet_cli.networks.features.kinds import Features, build_features
from martnet_cli.networks.network import Network


class Model(nn.Module):
    """`spec` is plain data from which the model is built again, without its problem."""

    def __init__(self, domain: Domain, spec: dict[str, Any], random: Random) -> None:
        super().__init__()
        self.domain, self.spec = domain, spec
        chart = Chart(domain, spec["levels_off"], spec["idle"])
        self.network = Network(chart, spec, random)
        self.terms = Features(chart, spec["features"], "term")
        factors = build_features(chart, spec["features"], "factor")
        self.factors = [found for found in factors if isinstance(found, Factor)]
        self.factor = self.factors[0] if self.factors else None

    @property
    def chart(self) -> Chart:
        return self.network.chart

    @property
    def chunk(self) -> int:
        """Points to evaluate at once, so that intermediate arrays stay small."""
        features: int = self.network.counts["all"] + 4 * sum(self.spec["widths"])
        return max(64, (1 << 20) // max(features, self.domain.dim))

    @property
    def holds_walls(self) -> bool:
        """Whether a factor builds the Dirichlet condition in."""
        return self.factor is not None and self.factor.holds_walls

    def has(self, *kinds: type[Feature]) -> bool:
        names = {made.kind for made in kinds}
        return any(entry["kind"] in names for entry in self.spec["features"])

    def drop_solves(self) -> None:
        """Leave only what gradient descent has made, before it goes on."""
        self.network.correct(None)
        for term in list(self.terms.present()):
            term.clear()

    def log_magnitude(self, x: Tensor) -> Tensor:
        values: Tensor = self(x)
        return values.abs().log()

    @torch.no_grad()
    def evaluate(self, x: Tensor) -> Tensor:
        return torch.cat([self(part) for part in x.split(self.chunk)])
