"""The operator applied to a model's eigenfunctions and divided by the ground state, at walkers.

For psi = u0 * f that is `energy * f - G f`, where `energy` = rate - L u0 / u0, and G is the
generator with the guided drift A grad log u0. At an eigenpair it equals lam * weight * f at every
point, so estimates of lam have no variance there. A nonlinear term N(u) adds N(u)/u to the energy.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.formulas.operator import Generator, gradient_of
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.methods.eigen.mean_field import mean_field
from martnet_cli.networks.modes import Modes
from martnet_cli.problem.problem import Problem


@dataclass(frozen=True)
class Sample:
    """Points drawn from a known `log_density`, up to a constant.

    `edge` has points where a short step from the walker in `source` would have been reflected.
    `local_time` is what that step gains per unit time.
    """

    x: Tensor
    log_density: Tensor
    edge: BoundaryPoints | None = None
    source: Tensor | None = None
    local_time: Tensor | None = None


@dataclass(frozen=True)
class Local:
    """At N points: log u0, and for the k unmixed functions f, their values and the operator.

    `guided` is G, or on the boundary the normal derivative, whose sign is then turned.
    """

    log_ground: Tensor
    log_part: Tensor
    ratios: Tensor
    applied: Tensor
    weight: Tensor
    guided: Generator

    @property
    def energy(self) -> Tensor:
        return self.applied[:, 0]


def local_energy(
    problem: Problem,
    model: Modes,
    x: Tensor,
    frame: Tensor,
    dtype: torch.dtype = torch.float64,
    keep_graph: bool = False,
) -> Local:
    """`log_part` and `ratios` can always be differentiated, and `applied` with `keep_graph`."""
    at = problem.equation.at(x)
    fixed_gradient, fixed_image = model.envelope_derivatives(x, at.generator)
    output, own_gradient = _with_gradient(model, x, dtype, keep_graph)
    gradient = fixed_gradient + own_gradient
    pull = at.generator.diffusion.times(gradient)
    guided, network = at.generator.pushed(pull), model.network
    with torch.set_grad_enabled(keep_graph):
        if dtype == torch.float64:
            _, image = network.exact_image(x, guided, frame)
        else:
            _, image = network.image(network.prepare(x, guided, dtype), frame)
        energy = at.rate - fixed_image - image[:, 0] + (pull * (own_gradient - gradient / 2)).sum(1)
    if not problem.equation.is_linear:
        log_u = output[:, 0] + model.log_envelope(x) - model.log_peak
        energy = energy + mean_field(problem, at, log_u if keep_graph else log_u.detach())
    return _local(model, x, output, energy, -image, at.weight, guided, keep_graph)


def local_flux(problem: Problem, model: Modes, edge: BoundaryPoints, dtype: torch.dtype) -> Local:
    """The same for dn(psi) + c*psi on a reflecting boundary."""
    along, network = Generator.derivative_along(edge.normal), model.network
    _, fixed_slope = model.envelope_derivatives(edge.x, along)
    if dtype == torch.float64:
        output, slope = network.exact_image(edge.x, along, None)
    else:
        output, slope = network.image(network.prepare(edge.x, along, dtype), None)
    misfit = fixed_slope + slope[:, 0] + problem.boundary.at(edge).rate
    zero = torch.zeros_like(misfit)
    backwards = Generator.derivative_along(-edge.normal)
    return _local(model, edge.x, output.double(), misfit, slope, zero, backwards, True)


def _local(
    model: Modes, x: Tensor, output: Tensor, energy: Tensor, change: Tensor, weight: Tensor,
    guided: Generator, keep_graph: bool,
) -> Local:  # fmt: skip
    with torch.set_grad_enabled(keep_graph and torch.is_grad_enabled()):
        others = energy[:, None].detach() * output[:, 1:] + change[:, 1:]
        applied = torch.cat([energy[:, None], others], 1)
    log_ground = output[:, 0].detach() + model.log_envelope(x)
    return Local(log_ground, output[:, 0], model.ratios(output), applied, weight, guided)


def _with_gradient(
    model: Modes, x: Tensor, dtype: torch.dtype, keep_graph: bool
) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        output = model.network(x, dtype).double()
        gradient = gradient_of(output[:, 0], x, keep_graph)
    return output if torch.is_grad_enabled() else output.detach(), gradient


def with_reflections(problem: Problem, sample: Sample, random: Random) -> Sample:
    """Take one short Brownian step from each walker, and note where it would be reflected."""
    if not problem.boundary.reflects:
        return sample
    x, domain = sample.x, problem.domain
    diffusion = problem.equation.generator(x).diffusion
    dt = 0.1 * float(domain.shape.depth(x).mean()) ** 2 / float(diffusion.diagonal().mean())
    dt = max(dt, float(x.var(0).min()) / 30 / problem.dim**0.5 / float(diffusion.diagonal().mean()))
    move = dt**0.5 * diffusion.noise(random.normal(*x.shape))
    y = torch.cat([x + move, x - move])
    before, after = domain.gaps(x).repeat(2, 1), domain.gaps(y)
    rows, face = (before * after < 0).nonzero().unbind(1)
    start, end = before[rows, face].abs(), after[rows, face].abs()
    between = x[rows % len(x)].lerp(y[rows], (start / (start + end))[:, None])
    edge, valid = domain.touch(between, face)
    valid[valid.clone()] = ~problem.boundary.absorbs(edge[valid])
    if not valid.any():
        return sample
    # Mirroring gains twice the overshoot, and each walker has taken two steps.
    return Sample(x, sample.log_density, edge[valid], rows[valid] % len(x), end[valid] / dt)
