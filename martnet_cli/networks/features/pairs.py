"""Products of the polynomials of two coordinates, for the few pairs that a problem couples."""

import torch
from torch import Tensor

from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.polynomials import Polynomials, Product, cross_products


class Pairs(Feature):
    """Each row of `pairs` is two coordinates and the total degree of their products.

    Products up to the entry's `shared` degree are left out, since the head has those of all pairs.
    """

    kind, role = "pairs", "column"
    pairs: Tensor

    @classmethod
    def none_yet(cls, degree: int, shared: int) -> Entry:
        return {"kind": cls.kind, "degree": degree, "shared": shared}

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.register_buffer("pairs", chart.center.new_zeros(0, 3, dtype=torch.long))
        self.couple(self.pairs)
        self.register_load_state_dict_post_hook(  # type: ignore[no-untyped-call]
            lambda module, _: module.couple(module.pairs)
        )

    def couple(self, pairs: Tensor) -> None:
        self.pairs = pairs.to(self.pairs, copy=True)
        products: list[Product] = [
            ((i, a), (j, b)) for i, j, total in pairs.tolist() for a, b in self.numbers(total)
        ]
        self.basis = Polynomials(self.domain, self.domain.dim, self.entry["degree"], products)
        self.size = len(products)

    def numbers(self, total: int) -> list[tuple[int, int]]:
        """The polynomials whose products one pair of this total degree adds."""
        degree, periodic = self.entry["degree"], self.domain.kind == "torus"
        own, shared = (
            cross_products(2, degree, n, periodic) for n in (total, self.entry["shared"])
        )
        known = set(shared)
        return [(first[1], second[1]) for first, second in own if (first, second) not in known]

    def forward(self, x: Tensor) -> Tensor:
        return self.basis.cross(self.basis.table(self.chart(x)))
