"""The tangent of a jet: its derivatives along the Brownian motions that drive the paths.

It is kept as a short sum of factor*base, entry by entry. So a chain of functions of one quantity
changes only the factor, and an array whose entries each depend on a few coordinates costs no more
than a few copies of itself, whatever the dimension.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce

import torch
from torch import Tensor

from martnet_cli.jets.bases import Base, Dense, Factor, Local, Move, dot, product, scaled

Term = tuple[Factor, Base]


class Tangent:
    """The `terms` broadcast to the `shape` of the jet's value. Without any, it is zero."""

    def __init__(self, terms: list[Term], shape: torch.Size) -> None:
        self.terms, self.shape = terms, shape

    @staticmethod
    def of(array: Tensor, shape: torch.Size) -> "Tangent":
        """From the derivatives along each Brownian motion in turn."""
        return Tangent([(1.0, Dense(array))], shape)

    @property
    def noises(self) -> int:
        """The number of Brownian motions, or 0 for a tangent that is zero."""
        return self.terms[0][1].noises if self.terms else 0

    @property
    def is_local(self) -> bool:
        """Whether each entry feels one Brownian motion at most."""
        return len(self.terms) == 1 and isinstance(self.terms[0][1], Local)

    @cached_property
    def array(self) -> Tensor:
        """All derivatives, with shape (noises, ...), where the rest broadcasts to `shape`."""
        (factor, base), *others = self.terms
        total = scaled(factor, base.dense)
        for factor, base in others:
            total = add_product(total, factor, base.dense)
        return total

    def along(self, noise: int) -> Tensor:
        """The derivative along one Brownian motion."""
        return reduce(torch.add, (scaled(f, base.along(noise)) for f, base in self.terms))

    @cached_property
    def square(self) -> Tensor:
        """Half the quadratic variation per unit time, for a tangent that is not zero."""
        found = self.covariation(self)
        assert found is not None
        return found

    def covariation(self, other: "Tangent") -> Tensor | None:
        """Half the quadratic covariation per unit time, entry by entry, or None if it is zero."""
        rank, total = max(len(self.shape), len(other.shape)), None
        for first, a in self._raised(rank):
            for second, b in other._raised(rank):
                if (found := dot(a, b)) is not None:
                    total = add_product(total, product(first, second), found)
        return total

    def times(self, factor: Factor, shape: torch.Size) -> "Tangent":
        """Times a factor with no derivatives of its own. The product has this shape."""
        return Tangent([_times(term, factor) for term in self._raised(len(shape))], shape)

    def plus(self, other: "Tangent", shape: torch.Size) -> "Tangent":
        return _merged([*self._raised(len(shape)), *other._raised(len(shape))], shape)

    def masked(self, mask: Tensor, shape: torch.Size) -> "Tangent":
        """Zero outside the mask, even where the derivatives there are not finite."""
        terms: list[Term] = []
        for factor, base in self._raised(len(shape)):
            factor = base.array.new_full((), factor) if isinstance(factor, float) else factor
            finite = base.with_array(base.array.nan_to_num(0, 0, 0))
            terms.append((torch.where(mask, factor, 0), finite))
        return Tangent(terms, shape)

    def to(self, dtype: torch.dtype) -> "Tangent":
        terms: list[Term] = [
            (f if isinstance(f, float) else f.to(dtype), base.with_array(base.array.to(dtype)))
            for f, base in self.terms
        ]
        return Tangent(terms, self.shape)

    def moved(self, move: Move, shape: torch.Size) -> "Tangent":
        """With its entries picked or rearranged into this shape."""
        terms = []
        for factor, base in self.terms:
            base = base.moved(move)
            if isinstance(base, Local) and base.is_zero:
                continue
            if not isinstance(factor, float):
                factor = move(factor[(None,) * (1 + len(self.shape) - factor.ndim)])[0]
            terms.append((factor, base))
        return Tangent(terms, shape)

    def summed(self, dim: int, shape: torch.Size) -> "Tangent":
        """The tangent of the sum along the axis `dim` < 0, which has length 1 in `shape`."""
        terms: list[Term] = []
        for factor, base in self.terms:
            if base.shape[dim] != 1:
                outer, inner = _apart(factor, dim)
                terms.append((outer, base.summed(inner, dim)))
            elif isinstance(factor, float) or not _varies(factor, dim):
                terms.append((factor * float(self.shape[dim]), base))
            else:
                terms.append((factor.sum(dim, keepdim=True), base))
        return _merged(terms, shape)

    def matmul(self, matrix: Tensor, shape: torch.Size) -> "Tangent":
        """The tangent of the value times a matrix (m, n) that has no derivatives."""
        is_narrow = matrix.shape[1] < self.noises
        if len(self.terms) > 1 and not is_narrow:
            array = self.array.expand(*self.array.shape[:-1], len(matrix))
            return Tangent.of(array @ matrix, shape)
        terms: list[Term] = []
        for factor, base in self.terms:
            outer, inner = _apart(factor, -1)
            if base.shape[-1] == 1:
                mixed = inner @ matrix if isinstance(inner, Tensor) else matrix.sum(0)
                terms.append((product(outer, mixed), base))
            elif is_narrow and not _is_full(base, self.shape):
                weights = inner[..., None] * matrix if isinstance(inner, Tensor) else matrix
                total = base.moved(lambda array: array[..., None]).summed(weights, -2)
                terms.append((outer, Dense(total.array.squeeze(-2))))
            else:
                terms.append((outer, Dense(scaled(inner, base.dense) @ matrix)))
        return _merged(terms, shape)

    def sketched(self, frame: Tensor) -> "Tangent":
        """Along the combinations of the Brownian motions that are the rows of `frame`."""
        return _merged([(f, base.sketched(frame)) for f, base in self.terms], self.shape)

    def _raised(self, rank: int) -> list[Term]:
        """The terms, for a value that is broadcast to so many axes."""
        if rank == len(self.shape):
            return self.terms
        index = (slice(None), *[None] * (rank - len(self.shape)))
        return [(factor, base.moved(lambda array: array[index])) for factor, base in self.terms]


def add_product(total: Tensor | None, factor: Factor, array: Tensor) -> Tensor:
    """The sum of `total`, if there is one, and factor*array."""
    if total is None:
        return scaled(factor, array)
    if isinstance(factor, float):
        return torch.add(total, array, alpha=factor)
    return torch.addcmul(total, factor, array)


def concatenated(parts: Sequence[Tangent], dim: int, shape: torch.Size) -> Tangent:
    """Side by side along the axis `dim` < 0."""
    bases = [base for part in parts for _, base in part.terms]
    if not bases:
        return Tangent([], shape)
    noises, lengths = bases[0].noises, [part.shape[dim] for part in parts]
    zero = bases[0].array.new_zeros([1] * (1 + len(shape)))
    if not all(isinstance(base, Local) for base in bases):
        arrays = [part.array if part.terms else zero for part in parts]
        return Tangent.of(_joined(arrays, lengths, dim), shape)
    terms: list[Term] = []
    still = (1.0, Local(zero, torch.full_like(zero, noises, dtype=torch.long), noises))
    for place in range(max(len(part.terms) for part in parts)):
        pieces = [part.terms[place] if place < len(part.terms) else still for part in parts]
        slopes = _joined([scaled(factor, base.array) for factor, base in pieces], lengths, dim)
        axes = _joined([base.axes for _, base in pieces if isinstance(base, Local)], lengths, dim)
        terms.append((1.0, Local(slopes, axes, noises)))
    return Tangent(terms, shape)


def _joined(arrays: list[Tensor], lengths: list[int], dim: int) -> Tensor:
    """They are broadcast to these lengths along `dim`, and against each other along the rest."""
    common = [max(sizes) for sizes in zip(*(array.shape for array in arrays), strict=True)]
    before, after = common[:dim], common[len(common) + dim + 1 :]
    pieces = [array.expand(*before, n, *after) for array, n in zip(arrays, lengths, strict=True)]
    return torch.cat(pieces, dim)


def _varies(factor: Tensor, dim: int) -> bool:
    return factor.ndim >= -dim and factor.shape[dim] != 1


def _apart(factor: Factor, dim: int) -> tuple[Factor, Factor]:
    """The factor as one that can be taken out of a sum along `dim`, times one that cannot."""
    is_inner = isinstance(factor, Tensor) and _varies(factor, dim)
    return (1.0, factor) if is_inner else (factor, 1.0)


def _is_full(base: Base, shape: torch.Size) -> bool:
    return isinstance(base, Dense) and base.shape == shape


def _times(term: Term, factor: Factor) -> Term:
    """A factor for each point stays apart from one for each coordinate, so that a sum over the
    coordinates can still be shared by all points."""
    known, base = term
    if isinstance(base, Local) and isinstance(known, Tensor) and isinstance(factor, Tensor):
        is_by_point = known.numel() > 1 and not _varies(known, -1)
        if is_by_point and factor.numel() == base.shape.numel() and _varies(factor, -1):
            return known, base.with_array(base.array * factor)
    return product(known, factor), base


def _merged(terms: Iterable[Term], shape: torch.Size) -> Tangent:
    """Like terms are added. A square costs an operation for each pair of terms, so they are all
    written out densely once that is cheaper."""
    kept: list[Term] = []
    for term in terms:
        for place, known in enumerate(kept):
            if both := _added(known, term):
                kept[place] = both
                break
        else:
            kept.append(term)
    found = Tangent(kept, shape)
    is_many = len(kept) ** 2 > 4 * found.noises
    if len(kept) > 1 and (is_many or any(_is_full(base, shape) for _, base in kept)):
        return Tangent.of(found.array, shape)
    return found


def _added(first: Term, second: Term) -> Term | None:
    (f, a), (g, b) = first, second
    if a is b:
        return f + g, a
    if isinstance(a, Local) and isinstance(b, Local) and torch.equal(a.axes, b.axes):
        return 1.0, a.with_array(add_product(scaled(f, a.array), g, b.array))
    return None
