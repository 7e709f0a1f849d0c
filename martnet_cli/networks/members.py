"""The states of a family of eigenproblems: a polynomial in its parameters p, through members.

With the members' states u_k, their eigenvalues lam_k, and Lagrange's polynomials w_k,

    u(x, p) = sum of w_k(p) u_k(x) Q_k,        lam(p) = sum of w_k(p) lam_k.

The matrix Q_k gives each state the sign of its neighbours, and turns those that share an eigenvalue
towards them.
"""

from collections.abc import Callable
from typing import Any, TypedDict

import torch
from torch import Tensor, nn

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import Domain
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.leaf import Leaf
from martnet_cli.networks.model import Model
from martnet_cli.problem.domain_spec import stored_domain

Builder = Callable[[Domain, dict[str, Any], Random], Model]
GRAPHS_AT_ONCE = 4
"""A gradient keeps every member's graph. Together they may be as large as so many usual ones."""


class Member(TypedDict):
    """It was solved at `place`, which runs from -1 to 1 over each range, and it adds the product of
    Chebyshev's polynomials of these `orders`."""

    place: list[float]
    orders: list[int]
    levels: list[float]
    turn: list[list[float]]
    spec: dict[str, Any]
    domain: dict[str, Any]


class Members(Leaf):
    """A linear basis whose functions are the members' own models. `build` makes one of those."""

    kind = "members"

    def __init__(self, chart: Chart, entry: dict[str, Any], build: Builder) -> None:
        super().__init__(chart, entry)
        self.build = build
        self.members: list[Member] = []
        self.states = nn.ModuleList()

    def each_member(self) -> list[Model]:
        return [own for own in self.states if isinstance(own, Model)]

    @property
    def middle(self) -> Model:
        """The first member, which has each parameter in the middle of its range."""
        return self.each_member()[0]

    @property
    def at_once(self) -> int:
        return max(
            64, self.middle.chunk * min(len(self.states), GRAPHS_AT_ONCE) // len(self.states)
        )

    def add(self, member: Member, states: Model) -> None:
        self.members.append(member)
        self.states.append(states.requires_grad_(False))
        self._tabulate()

    def _tabulate(self) -> None:
        tensor, members = self.domain.center.new_tensor, self.members
        self.orders = tensor([own["orders"] for own in members]).long()
        self.degree = int(self.orders.max())
        self.at_nodes = self._products(tensor([own["place"] for own in members]))
        self.inverse = self.at_nodes.inverse()
        self.levels = tensor([own["levels"] for own in members])
        self.turns = tensor([own["turn"] for own in members])

    def _products(self, places: Tensor) -> Tensor:
        chebyshev = [torch.ones_like(places), places]
        while len(chebyshev) <= self.degree:
            chebyshev.append(2 * places * chebyshev[-1] - chebyshev[-2])
        table, found = torch.stack(chebyshev, 2), chebyshev[0][:, :1]
        for axis in range(places.shape[1]):
            found = found * table[:, axis].index_select(1, self.orders[:, axis])
        return found

    def _basis(self, parameters: Tensor) -> Tensor:
        domain, ranged = self.domain, slice(self.domain.moving, None)
        return self._products((parameters - domain.center[ranged]) / domain.half[ranged])

    def _weights(self, parameters: Tensor) -> Tensor:
        return self._basis(parameters) @ self.inverse

    def earlier_eigenvalues(self, parameters: Tensor, count: int) -> Tensor:
        """As they were with only so many members."""
        coefficients = torch.linalg.solve(self.at_nodes[:count, :count], self.levels[:count])
        return self._basis(parameters)[:, :count] @ coefficients

    def eigenvalues(self, parameters: Tensor) -> Tensor:
        """(N, outputs), for rows of the parameters alone."""
        return self._weights(parameters) @ self.levels

    def forward(self, x: Tensor) -> Tensor:
        moving = self.domain.moving
        states = [own(x[:, :moving]) @ self.turns[k] for k, own in enumerate(self.states)]
        return (torch.stack(states, 2) * self._weights(x[:, moving:])[:, None]).sum(2)

    def get_extra_state(self) -> list[Member]:
        return list(self.members)

    def set_extra_state(self, members: list[Member]) -> None:
        """torch calls this before it loads the members' weights."""
        moving, device = self.domain.moving, self.domain.device
        self.members = list(members)
        self.states = nn.ModuleList(
            self.build(stored_domain(own["domain"], moving, device), own["spec"], Random(device))
            for own in members
        ).requires_grad_(False)
        self._tabulate()
