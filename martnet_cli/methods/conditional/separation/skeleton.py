"""A problem's data as a product of matrices that each depend on one coordinate: a tensor train.

Source and boundary data are one function F here. Besides its coordinates, a point has a tag: a
face, whose coordinate then plays no part, or "source". Cut between two axes, F is a matrix over the
points' left and right parts, which is zero unless just one of the two has a tag. Gaussian
elimination on a sample of that matrix picks the parts I and J that span it, and then

    F = product over axes k of F(I_k, x_k, J_k+1) @ inverse of F(I_k+1, J_k+1).

This is the cross approximation of Oseledets and Tyrtyshnikov, with pivots from random samples.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.structure.scaling import Scales
from martnet_cli.structure.separation import Axes

NO_TAG = -1
NEGLIGIBLE = 1e-11
"""Elimination ends at a pivot of this size, relative to the first."""
ACCEPTED = 1e-3
"""The same, for the pivot that is left when the rank has reached its limit."""
CHECKED, MIN_CHECKED, MAX_MISFIT = 16_384, 32, 0.1
"""The product is tested at the first number of points over d^2, and at least at the second. It may
miss the data by this share of their largest, which the error estimate then sees."""


@dataclass(frozen=True)
class Parts:
    """Points `z`, of which only the coordinates on one side of a cut count, and their tags."""

    z: Tensor
    tag: Tensor

    def __getitem__(self, rows: Tensor | list[int]) -> "Parts":
        return Parts(self.z[rows], self.tag[rows])


class Skeleton:
    def __init__(self, axes: Axes, scales: Scales) -> None:
        """`units` turn each face's data into units of u."""
        self.axes, self.scales, self.dim = axes, scales, axes.problem.dim
        self.units = torch.where(axes.fixed, 1, 1 / (1 / scales.length + axes.rate.abs()))
        self.source = 2 * self.dim
        middle = axes.problem.domain.center.new_zeros(2, self.dim)
        ends = Parts(middle, torch.tensor([NO_TAG, self.source], device=middle.device))
        self.lefts, self.rights = [ends], [ends[[0]]]

    @staticmethod
    def find(axes: Axes, scales: Scales, most: int) -> "Skeleton | None":
        """None if the data are zero, or have no rank up to `most`."""
        found, random = Skeleton(axes, scales), Random(axes.problem.device, "skeleton")
        count, faces = 16 + 3 * most, torch.arange(2 * found.dim, device=random.device)
        faces = faces[faces % found.dim < axes.problem.domain.moving]
        for cut in range(1, found.dim):
            before = faces % found.dim < cut
            tags = torch.cat([faces[before], faces.new_full([2 * cut], found.source)])
            left, right = (found._sample(own, count, random) for own in (tags, faces[~before]))
            pivots = _eliminate(found._matrix(left, right, cut), most)
            if not pivots:
                return None
            found.lefts.append(left[[row for row, _ in pivots]])
            found.rights.insert(-1, right[[column for _, column in pivots]])
        return found if found._holds(faces, random) else None

    def _holds(self, faces: Tensor, random: Random) -> bool:
        """Whether the product gives the data at fresh points too, of which half lie on `faces`.

        A kink along a curve has no low rank, though a small sample of it does. The product is then
        far off between the sample's points.
        """
        count, domain = max(MIN_CHECKED, CHECKED // self.dim**2), self.axes.problem.domain
        z = (self.axes.problem.region.uniform(count, random) - domain.center) / domain.half
        tag = faces[random.integers(len(faces), count)]
        tag[::2] = self.source
        product, rows = z.new_ones(count, 1, 1), torch.arange(count, device=z.device)
        for axis in range(self.dim):
            own = torch.where(
                tag == axis, count, torch.where(tag == self.dim + axis, count + 1, rows)
            )
            product = product @ self.core(axis, z[:, axis])[own]
        data = self._data(z, tag)
        return bool((product.flatten() - data).abs().max() <= MAX_MISFIT * data.abs().max())

    def fibres(self, axis: int, z: Tensor) -> Tensor:
        """F(I, z, J), of shape (len(z) + 2, I, J). The last two are the low and the high face."""
        left, right = self.lefts[axis], self.rights[axis]
        points = left.z.repeat(len(z) + 2, 1)
        points[:, axis] = torch.cat([z, z.new_zeros(2)]).repeat_interleave(len(left.z))
        tags = left.tag.repeat(len(z) + 2, 1)
        has_faces = axis < self.axes.problem.domain.moving
        for row, face in ((-2, axis), (-1, self.dim + axis)) if has_faces else ():
            tags[row] = torch.where(left.tag == NO_TAG, face, tags[row])
        found = self._matrix(Parts(points, tags.flatten()), right, axis + 1)
        found = found.view(len(z) + 2, len(left.z), -1)
        found[-2:, left.tag != NO_TAG] = 0
        return found if axis else found.sum(1, keepdim=True)

    def core(self, axis: int, z: Tensor) -> Tensor:
        """The axis's factor of F. The solve keeps the zeros that two tags make, exactly."""
        fibres = self.fibres(axis, z)
        if axis == self.dim - 1:
            return fibres
        crossing = self._matrix(self.lefts[axis + 1], self.rights[axis], axis + 1)
        return torch.linalg.solve(crossing, fibres.flatten(0, 1), left=False).view_as(fibres)

    def _data(self, z: Tensor, tag: Tensor) -> Tensor:
        """F for u - shift: the right side of a face's condition, or minus the source times the
        problem's time."""
        problem, scales, values = self.axes.problem, self.scales, z.new_zeros(len(z))
        x, inside = self.axes.center + self.axes.half * z, tag == self.source
        if inside.any():
            at = self.axes.equation.at(x[inside])
            values[inside] = -scales.time * (at.source + at.rate * scales.shift)
        if not inside.all():
            met = problem.boundary.at(problem.domain.touch(x[~inside], tag[~inside])[0])
            own = met.value - scales.shift * torch.where(met.fixed, 1, met.rate)
            values[~inside] = own * self.units[tag[~inside]]
        return values

    def _sample(self, tags: Tensor, count: int, random: Random) -> Parts:
        """`count` parts without a tag, and as many or more that have the given ones."""
        tags = tags.repeat(math.ceil(count / max(len(tags), 1)))
        tags = torch.cat([tags.new_full([count], NO_TAG), tags])
        region, domain = self.axes.problem.region, self.axes.problem.domain
        x = region.mixture(len(tags), random)
        # Each narrow peak takes the place of one part without a tag, and of one with its own.
        for index, spot in enumerate(self.axes.spots):
            x[index, : len(spot.x)] = spot.x
            own_tag = self.source if spot.face is None else spot.face
            if len(rows := (tags == own_tag).nonzero()[:, 0]):
                x[rows[index % len(rows)], : len(spot.x)] = spot.x
        return Parts((x - domain.center) / domain.half, tags)

    def _matrix(self, left: Parts, right: Parts, cut: int) -> Tensor:
        one_tag = (left.tag == NO_TAG)[:, None] != (right.tag == NO_TAG)
        rows, columns = one_tag.nonzero().unbind(1)
        z = torch.cat([left.z[rows, :cut], right.z[columns, cut:]], 1)
        values = self._data(z, left.tag[rows].maximum(right.tag[columns]))
        return z.new_zeros(one_tag.shape).index_put_((rows, columns), values)


def _eliminate(matrix: Tensor, most: int) -> list[tuple[int, int]]:
    """The places of the pivots, each the largest entry that is left. None if they are too many."""
    pivots, first = list[tuple[int, int]](), float(matrix.abs().max())
    while (size := float(matrix.abs().max())) > NEGLIGIBLE * first:
        if len(pivots) == most:
            return pivots if size < ACCEPTED * first else []
        row, column = divmod(int(matrix.abs().argmax()), matrix.shape[1])
        matrix = matrix - matrix[:, column, None] * (matrix[row] / matrix[row, column])
        pivots.append((row, column))
    return pivots
