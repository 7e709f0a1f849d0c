"""The paper's factor 1/(1 + |x|^2/width^2), which makes a function in `space` decay."""

from torch import Tensor

from martnet_cli.networks.features.feature import Entry, Factor


class Mollifier(Factor):
    kind = "mollifier"

    @classmethod
    def of(cls, width: float) -> Entry:
        return {"kind": cls.kind, "width": width}

    def forward(self, x: Tensor) -> Tensor:
        return 1 / (1 + x.square().sum(1, keepdim=True) / self.entry["width"] ** 2)
