"""A feature that is a list of formulas. A structure that can write its functions needs no other."""

from collections.abc import Sequence
from typing import Any, ClassVar

from torch import Tensor

from martnet_cli.formulas.forest import Forest
from martnet_cli.formulas.formula import Scope, restored_tree, stored_nodes
from martnet_cli.formulas.syntax import Node
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature, Role


class Formulas(Feature):
    """All entries of the `formulas`, side by side. Any formula of the `clearance` says where they
    are singular."""

    kind = "formulas"
    role: ClassVar[Role] = "column"

    @classmethod
    def of(
        cls, trees: Sequence[Node], constants: dict[str, Any], clearance: Node | None = None
    ) -> Entry:
        """The trees may use x and the constants, which are numbers or lists."""
        entry = {
            "kind": cls.kind,
            "formulas": list(map(stored_nodes, trees)),
            "constants": constants,
        }
        return entry | ({"clearance": stored_nodes(clearance)} if clearance else {})

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        space = self.domain.space
        scope = Scope(space.dim, space.device, entry["constants"], timed=space is not self.domain)
        self.formulas = Forest(map(restored_tree, entry["formulas"]), scope)
        self.distance = None
        if "clearance" in entry:
            self.distance = Forest([restored_tree(entry["clearance"])], scope)
        self.size = self(self.domain.center[None]).shape[1]

    def forward(self, x: Tensor) -> Tensor:
        return self.formulas(x)

    def clearance(self, x: Tensor) -> Tensor:
        return self.distance(x)[:, 0] if self.distance else super().clearance(x)
