"""Polynomials of x as a column, so that a model with time can multiply them by its clock's."""

from torch import Tensor

from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.polynomials import Polynomials, cross_products


class Plain(Feature):
    """All products of the coordinates' polynomials, up to a total `degree`."""

    kind, role = "plain", "column"

    @classmethod
    def of(cls, degree: int) -> Entry:
        return {"kind": cls.kind, "degree": degree}

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        degree, periodic = entry["degree"], self.domain.kind == "torus"
        products = list(cross_products(chart.dim, degree, degree, periodic))
        self.basis = Polynomials(self.domain, chart.dim, degree, products)
        self.size = 1 + self.basis.axis_count + self.basis.cross_count

    def forward(self, x: Tensor) -> Tensor:
        return self.basis.columns(self.basis.table(self.chart(x)))
