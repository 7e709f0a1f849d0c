"""A simple polygon. Face i is the edge from vertex i to the next."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.geometry.shape import Flat, Gaps

ROUNDING = 1e-12
AT_ONCE = 1 << 17


class Polygon(Flat):
    def __init__(self, vertices: Tensor, key: str) -> None:
        low, high = vertices.amin(0), vertices.amax(0)
        self.center, self.half = (low + high) / 2, (high - low) / 2
        self.starts, self.ends = vertices, vertices.roll(-1, 0)
        self.lengths = (self.ends - self.starts).norm(dim=1)
        self.slack = ROUNDING * float(self.half.max() + self.center.abs().max())
        for edge in (self.lengths <= self.slack).nonzero()[:1, 0].tolist():
            raise InputError(f"{key}: the polygon has vertex {edge} twice in a row. Remove one.")
        self.tangents = (self.ends - self.starts) / self.lengths[:, None]
        self.normals = self.tangents.flip(1) * vertices.new_tensor([1, -1])
        if self.lengths @ ((self.starts - self.center) * self.normals).sum(1) < 0:  # clockwise
            self.normals = -self.normals
        self.offsets = (self.normals * self.starts).sum(1)
        self.face_names = [f"edge{index}" for index in range(len(vertices))]
        self.log_areas = self.lengths.log()
        self._check_simple(key)

    def _check_simple(self, key: str) -> None:
        """Edges meet if each parts the other's ends, or if one holds a vertex of the other."""
        count, gaps = len(self.starts), self.gaps(self.starts)
        signs = gaps.sign() * (gaps.abs() > self.slack)
        parts = signs * signs.roll(-1, 0) < 0
        own = torch.eye(count, dtype=torch.bool, device=gaps.device)
        holds = (self._distances(self.starts) <= self.slack) & ~own & ~own.roll(1, 0)
        for first, second in ((parts & parts.T) | holds).nonzero()[:1].tolist():
            raise InputError(
                f"{key}: the polygon crosses or touches itself, where edge{first} meets "
                f"edge{second}. List the vertices in order around it."
            )

    def _along(self, x: Tensor) -> Tensor:
        """(N, edges): the place along each edge's line, from the edge's middle."""
        return x @ self.tangents.T - ((self.starts + self.ends) * self.tangents).sum(1) / 2

    def _distances(self, x: Tensor) -> Tensor:
        return (self._along(x).abs() - self.lengths / 2).relu().hypot(self.gaps(x))

    def sign(self, x: Tensor) -> Tensor:
        """A point is inside if the ray from it along x[0] crosses an odd number of edges."""
        return self._in_chunks(self._parity, x)

    def _parity(self, x: Tensor) -> Tensor:
        spanned = (self.starts[:, 1] > x[:, 1:]) != (self.ends[:, 1] > x[:, 1:])
        crossings = (spanned & (self.gaps(x) * self.normals[:, 0] > 0)).sum(1)
        return (crossings % 2 * 2 - 1) * self.gaps(x).new_ones(())

    def depth(self, x: Tensor) -> Tensor:
        return self._in_chunks(lambda y: self._parity(y) * self._distances(y).amin(1), x)

    def _in_chunks(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Each point has a number for each edge, and those of a chunk fit the cache."""
        rows = AT_ONCE // len(self.starts)
        if torch.compiler.is_exporting() or len(x) <= rows:
            return function(x)
        return torch.cat([function(part) for part in x.split(rows)])

    def holds(self, x: Tensor, face: Tensor) -> Tensor:
        along = ((x - (self.starts + self.ends)[face] / 2) * self.tangents[face]).sum(1)
        return along.abs() <= self.lengths[face] / 2

    def sample_faces(self, face: Tensor, random: Random) -> Tensor:
        return self.starts[face].lerp(self.ends[face], random.uniform(len(face), 1))

    def presence(self, x: Tensor, side: int) -> Tensor:
        return (side * self.sign(x)).relu() * self._nearness(list(range(len(self.starts))), x)

    def walls(self, faces: list[int], side: int) -> Gaps:
        """An edge whose line stays outside is a plane. The others share one gap."""
        gaps = self.gaps(self.starts)
        outer = [face for face in faces if side > 0 and gaps[:, face].min() >= -self.slack]
        inner = [face for face in faces if face not in outer]
        lines = torch.cat([self.normals, self.offsets[:, None] / self.half.max()], 1)
        outer = [
            f
            for i, f in enumerate(outer)
            if not ((lines[outer[:i]] - lines[f]).norm(dim=1) < 1e-9).any()
        ]
        slopes, offsets, _ = self.planes(outer, gaps.amax(0)[outer])
        return Gaps(slopes, offsets, [partial(self._nearness, inner)] * bool(inner))

    def _nearness(self, faces: list[int], x: Tensor) -> Tensor:
        """A distance to these edges that is smooth off them (Biswas and Shapiro, 2004).

        For one edge it is sqrt(g^2 + (sqrt(t^2 + g^4) - t)^2/4), where g is the gap to its line and
        t is positive on the disk that has it as a diameter. The edges' reciprocals are added.
        """
        unit = self.half.min()
        gap, along = self.gaps(x)[:, faces] / unit, self._along(x)[:, faces] / unit
        length = self.lengths[faces] / unit
        trim = (length * length / 4 - along * along - gap * gap) / length
        beyond = ((trim * trim + gap**4 + 1e-36).sqrt() - trim) / 2
        return 1 / (gap * gap + beyond * beyond + 1e-36).rsqrt().sum(1)
