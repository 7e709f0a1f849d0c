"""Finding where a ground state lies in `space`, and how wide it is, with no guess from the user.

Over the current Gaussian, the drift is fitted by a linear function and the potential by a
quadratic. The ground state of that problem is a Gaussian again, given by a Riccati equation, and
the two steps repeat (the self-consistent harmonic approximation). A quadratic problem is solved
exactly by the first round.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.methods.eigen.barrier import HARDLY, Barrier, find_barrier
from martnet_cli.methods.eigen.mean_field import at_zero, potential
from martnet_cli.problem.natural import is_definite
from martnet_cli.problem.problem import Problem

_NO_STATE = "equation: it has no ground state that decays at infinity: "
_REMEDY = (
    " Check the signs and that the equation is finite everywhere, add a confining potential, or "
    "use a bounded domain."
)
ROUND = 1.2
"""A state whose widths are within this ratio is taken to be round."""


@dataclass(frozen=True)
class Gaussian:
    """u = exp(-(x - center) . precision (x - center) / 2)."""

    center: Tensor
    precision: Tensor

    def root(self) -> Tensor:
        """R with R R^T the covariance of u^2."""
        return _power(2 * self.precision, -0.5)

    def widths(self) -> Tensor:
        return self.root().square().sum(1).sqrt()

    @property
    def is_round(self) -> bool:
        return bool(self.widths().max() < ROUND * self.widths().min())

    def energy(self, problem: Problem, z: Tensor) -> float:
        """The mean local eigenvalue over u^2, from standard normal points `z`."""
        local, weight = self._local(problem, self.center + z @ self.root())
        return float(local.mean() / weight.mean())

    def is_exact(self, problem: Problem, x: Tensor) -> bool:
        values = torch.div(*self._local(problem, x))
        return bool(values.std() <= 1e-7 * potential(problem, x).std())

    def _local(self, problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
        at, gradient = at_zero(problem, x), (self.center - x) @ self.precision
        diffusion = at.generator.diffusion
        curvature = (diffusion.matrix() * self.precision).sum((1, 2))
        image = at.generator.transport(gradient) + (diffusion.along(gradient) - curvature) / 2
        return at.rate - image, at.weight


def _power(matrix: Tensor, exponent: float, low: float = 1e-300, high: float = 1e300) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    result: Tensor = vectors * values.clamp(low, high) ** exponent @ vectors.T
    return result


def normal_points(dim: int, random: Random) -> Tensor:
    """Their mean is exactly 0, and their covariance exactly the identity."""
    z = random.normal(max(dim + 32, 4096 // dim), dim)
    z = torch.cat([z, -z])
    return z @ _power(z.T @ z / len(z), -0.5)


def find_gaussian(problem: Problem, random: Random) -> tuple[Gaussian, Barrier | None]:
    """With the barrier beyond which the potential falls away, if it does."""
    origin, z = problem.domain.center, normal_points(problem.dim, random)
    eye = torch.eye(problem.dim, dtype=z.dtype, device=z.device)
    fits = (_settle(problem, Gaussian(origin, eye / width**2), z) for width in (1, 1e-4, 1e4, 1e-9))
    best = next((fit for fit in fits if fit is not None), None)
    if best is None:
        raise InputError(f"{_NO_STATE}trial states spread, drift or shrink without limit.{_REMEDY}")
    if problem.equation.generator(z).drift is not None:
        return best, None
    for _ in range(4):
        energy, x = best.energy(problem, z), _far_points(problem, best, random)
        heights = potential(problem, x)
        if not heights.min() < energy:
            break
        lower = x[heights.argmin()]
        other = _settle(problem, Gaussian(lower, best.precision), z)
        if other is not None and other.energy(problem, z) <= energy - 1e-3 * abs(energy):
            best = other
            continue
        further = best.center + x.new_tensor([[0.0], [1.0], [10.0], [100.0]]) * (
            lower - best.center
        )
        bottom, *beyond = potential(problem, further).tolist()
        # A state pays for a valley narrower than itself, as where one electron has left an atom.
        around = potential(problem, further[-1] + z @ best.root())
        level = max(*beyond, float(around.mean() + around.std()))
        if level >= energy or (other is not None and beyond[-1] >= bottom):
            break
        starts = x[heights < min(bottom, energy)]
        barrier = find_barrier(problem, best.center, best.precision, starts, random)
        if barrier is None or barrier.leak(0.0) > HARDLY:
            low = f" Its barrier, about {barrier.height:.3g} high, is too low." if barrier else ""
            raise InputError(
                f"{_NO_STATE}the potential stays below the lowest level however far one goes "
                f"towards {problem.coordinates.show(lower)}.{low}{_REMEDY}"
            )
        return best, barrier
    return best, None


def steepened(problem: Problem, fit: Gaussian, reach: Tensor, random: Random) -> Gaussian:
    """Narrowed until the guided drift points inward as far out as `reach`.

    A drift that outgrows the Gaussian's pull would lead Newton's method to a solution that does not
    decay. The network widens the state again within its reach.
    """
    offset = torch.cat([reach.diag(), -reach.diag(), reach * random.directions(64, problem.dim)])
    generator = problem.equation.generator(fit.center + offset)
    outward = generator.transport(offset @ fit.precision)
    if not is_definite(generator.diffusion):
        return fit  # no narrowing turns the drift along a direction without noise
    excess = float((outward / generator.diffusion.along(offset @ fit.precision)).max())
    return Gaussian(fit.center, 1.5 * excess * fit.precision) if excess > 1 else fit


def _far_points(problem: Problem, fit: Gaussian, random: Random) -> Tensor:
    """Places outside the state, where the potential may have a deeper well or fall away."""
    count, dim = max(256, min(8192, 400_000 // problem.dim)), problem.dim
    directions = random.directions(count, dim)
    directions[: count // 2] *= directions[: count // 2].abs() == directions[
        : count // 2
    ].abs().amax(1, keepdim=True)
    directions /= directions.norm(dim=1, keepdim=True)
    radii = (3 + 2 * dim**0.5) * 1000 ** random.uniform(count, 1) ** 2
    return fit.center + radii * directions @ fit.root()


def _settle(problem: Problem, fit: Gaussian, z: Tensor) -> Gaussian | None:
    """Iterate from `fit`, or give None if the state runs away."""
    first, stride = fit.widths(), 3.0
    for _ in range(100):
        update = _update(problem, fit, z, stride)
        if update is None:
            return None
        widths = fit.widths()
        moved = float(((update.center - fit.center) / widths).abs().max())
        stretched = float((update.widths() / widths).log().abs().max())
        stride = 2 * stride if moved > 0.99 * stride else 3.0
        fit = update
        if (widths / first).log10().abs().max() > 12 or (fit.center.abs() / widths).max() > 1e12:
            return None
        if max(moved, stretched) < 2e-3:
            return fit
    return fit if moved < 3 and stretched < 0.1 else None


def regress(values: Tensor, y: Tensor) -> tuple[Tensor, Tensor, bool]:
    """The mean and matrix of a linear fit, without the couplings that are only sampling noise."""
    mean, inverse = values.mean(0), torch.linalg.inv(y.T @ y)
    matrix = (values - mean).T @ y @ inverse
    left = (values - mean - y @ matrix.T).square().mean(0).sqrt()
    exact = bool(left.max() <= 1e-7 * values.abs().max())
    noise = 6 * left[:, None] * inverse.diagonal().sqrt()
    return mean, torch.where(matrix.abs() > noise.fill_diagonal_(0), matrix, 0), exact


def _update(problem: Problem, fit: Gaussian, z: Tensor, stride: float) -> Gaussian | None:
    """One round, in coordinates y = (x - center)/widths."""
    widths = fit.widths()
    x = fit.center + z @ fit.root()
    y, at, energy = (x - fit.center) / widths, at_zero(problem, x), fit.energy(problem, z)
    diffusion = at.generator.diffusion.matrix().mean(0) / widths / widths[:, None]
    unit = diffusion.diagonal().mean()
    # Differences over a good part of the width are exact for a quadratic, and see a jump too.
    slopes = []
    for move in (0.25 * widths).diag():
        above, below = at_zero(problem, x + move), at_zero(problem, x - move)
        slopes.append((above.rate - below.rate - energy * (above.weight - below.weight)) / 0.5)
    drift = torch.zeros_like(x) if at.generator.drift is None else at.generator.drift / widths
    samples = [torch.stack(slopes, 1) / unit, drift / unit]
    if not all(sample.isfinite().all() for sample in samples):
        return None
    (slope, hessian, quadratic), (push, flow, linear) = (regress(sample, y) for sample in samples)
    diffusion, old = diffusion / unit, fit.precision * widths * widths[:, None]
    solved = _riccati(diffusion, flow, (hessian + hessian.T) / 2, old)
    if solved is None:
        return None
    precision, whole = solved
    shift = torch.linalg.solve_ex(
        (flow.T - precision @ diffusion) @ precision, slope + precision @ push
    )[0]
    if not (whole and quadratic and linear):
        root, inverse = _power(old, 0.5), _power(old, -0.5)
        precision = root @ _power(inverse @ precision @ inverse, 0.5, 1e-2, 1e4) @ root
        shift = 0.7 * shift
        shift *= (stride / shift.abs().max()).clamp_max(1)
    if not shift.isfinite().all():
        return None
    return Gaussian(fit.center + widths * shift, precision / widths / widths[:, None])


def _riccati(a: Tensor, flow: Tensor, hessian: Tensor, old: Tensor) -> tuple[Tensor, bool] | None:
    """The P > 0 with P a P - flow^T P - P flow = hessian under which walkers are confined.

    Without one, the Hessian is blended with the one that `old` solves, and the flag is False.
    """
    root, inverse = _power(a, 0.5), _power(a, -0.5)
    settled = old @ a @ old - flow.T @ old - old @ flow
    for share in (1, 0.99, 0.9, 0.5, *(4.0**-i for i in range(1, 40))):
        blend = share * hessian + (1 - share) * settled
        blend = (blend + blend.T) / 2
        if flow.any():
            found = _solve_with_flow(flow, a, blend)
        else:
            inner = root @ blend @ root
            found = inverse @ _power(inner, 0.5) @ inverse if _is_positive(inner) else None
        if found is not None and _is_positive(found):
            # A width far beyond the drift's own scale belongs to a state that does not decay.
            root = root if _is_positive(a) else a.new_ones(len(a)).diag()
            decays = _is_positive(root @ found @ root, 1e-7 * float(flow.abs().max()))
            return (found, share == 1) if decays else None
    return None


def _solve_with_flow(flow: Tensor, a: Tensor, hessian: Tensor) -> Tensor | None:
    """From the Hamiltonian's stable subspace. SciPy's own solver refuses a Hessian of zero."""
    from scipy.linalg import schur  # slow to import, and seldom needed

    dim = len(flow)
    hamiltonian = torch.cat([torch.cat([flow, -a], 1), torch.cat([-hessian, -flow.T], 1)])
    try:
        _, basis, stable = schur(hamiltonian.cpu().numpy(), sort="lhp")
        found = flow.new_tensor(np.linalg.solve(basis[:dim, :dim].T, basis[dim:, :dim].T))
    except (np.linalg.LinAlgError, ValueError):
        return None
    symmetric = stable == dim and (found - found.T).norm() < 1e-6 * found.norm()
    return (found + found.T) / 2 if symmetric else None


def _is_positive(matrix: Tensor, floor: float = 0.0) -> bool:
    values = torch.linalg.eigvalsh(matrix)
    return bool(values[0] > max(floor, 1e-13 * float(values[-1].abs())))
