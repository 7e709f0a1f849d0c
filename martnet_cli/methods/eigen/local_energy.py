"""The operator applied to a model's eigenfunctions and divided by the ground state, at walkers.

For psi = u0 * f that is `energy * f - G f`, where `energy` = rate - L u0 / u0, and G is the
generator with the guided drift A grad log u0. At an eigenpair it equals lam * weight * f at every
point, so estimates of lam have no variance there. A nonlinear term N(u) adds N(u)/u to the energy.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.jets.autograd import gradient_of
from martnet_cli.jets.generator import Generator
from martnet_cli.methods.eigen.mean_field import mean_field
from martnet_cli.methods.eigen.modes import ratios_of
from martnet_cli.networks.model import Model
from martnet_cli.problem.interfaces import Crossings
from martnet_cli.problem.problem import Problem


@dataclass(frozen=True)
class Sample:
    """Points drawn from a known `log_density`, up to a constant.

    `edge` has points where a short step from a walker would have been reflected, and `crossings`
    those of interfaces that a walker stands beside. For both in turn, `source` is that walker, and
    `local_time` what it gains there per unit time.
    """

    x: Tensor
    log_density: Tensor
    edge: BoundaryPoints | None = None
    source: Tensor | None = None
    local_time: Tensor | None = None
    crossings: Crossings | None = None


@dataclass(frozen=True)
class Local:
    """At N points: log u0, and for the k unmixed functions f, their values and the operator.

    `guided` is G, or on the boundary the normal derivative, whose sign is then turned. On an
    interface it is the sum of one derivative on each side of the `crossings`.
    """

    log_ground: Tensor
    log_part: Tensor
    ratios: Tensor
    applied: Tensor
    weight: Tensor
    guided: Generator
    crossings: Crossings | None = None

    @property
    def energy(self) -> Tensor:
        return self.applied[:, 0]


def local_energy(
    problem: Problem,
    model: Model,
    x: Tensor,
    frame: Tensor,
    dtype: torch.dtype = torch.float64,
    keep_graph: bool = False,
) -> Local:
    """`log_part` and `ratios` can always be differentiated, and `applied` with `keep_graph`.

    The guided drift is held fixed then. That leaves the energy's derivative as it is, since
    L v + |grad v|^2/2 changes as the guided generator applied to the change of v.
    """
    at = problem.equation.at(x)
    enveloped, envelope_rate = model.under_factor(x, at.generator)
    output, gradient = _with_gradient(model, x, dtype)
    pull = at.generator.diffusion.times(gradient)
    guided = enveloped.pushed(pull)
    with torch.set_grad_enabled(keep_graph):
        image = model.network.jet(x, guided, frame, dtype).Lf
        energy = at.rate - envelope_rate - image[:, 0] + (pull * gradient).sum(1) / 2
    if not problem.equation.is_linear:
        log_u = output[:, 0] + model.scalar("log_factor", x) - model.number("log_peak")
        energy = energy + mean_field(problem, at, log_u if keep_graph else log_u.detach())
    return _local(model, x, output, energy, -image, at.weight, guided, keep_graph)


def local_flux(problem: Problem, model: Model, edge: BoundaryPoints, dtype: torch.dtype) -> Local:
    """The same for dn(psi) + c*psi on a reflecting boundary."""
    output, slope, of_log = _slopes(model, edge.x, edge.normal, dtype)
    misfit = of_log + problem.boundary.at(edge).rate
    backwards = Generator.derivative_along(-edge.normal)
    return _local(model, edge.x, output, misfit, slope, torch.zeros_like(misfit), backwards, True)


def local_jump(model: Model, crossings: Crossings, dtype: torch.dtype) -> Local:
    """The same for minus the jump of the flux across an interface, over the conductances' sum."""
    x, directions = crossings.x.flatten(0, 1), crossings.directions.flatten(0, 1)
    output, slope, of_log = _slopes(model, x, directions, dtype)
    change, misfit = -torch.add(*slope.chunk(2)), -torch.add(*of_log.chunk(2))
    along, zero = Generator.derivative_along(directions), torch.zeros_like(misfit)
    found = _local(model, crossings.x[0], output[: len(zero)], misfit, change, zero, along, True)
    return replace(found, crossings=crossings)


def on_surfaces(
    problem: Problem, model: Model, sample: Sample, dtype: torch.dtype, size: int
) -> list[Local]:
    """The sample's edge and then its crossings, in parts of at most this size."""
    parts = []
    if sample.edge:
        for start in range(0, len(sample.edge.x), size):
            parts.append(local_flux(problem, model, sample.edge[start : start + size], dtype))
    if sample.crossings:
        for start in range(0, len(sample.crossings), size):
            parts.append(local_jump(model, sample.crossings[start : start + size], dtype))
    return parts


def _slopes(
    model: Model, x: Tensor, direction: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """The network's outputs, their derivatives along the direction, and that of log u0."""
    along = Generator.derivative_along(direction)
    jet = model.network.jet(x, along, None, dtype)
    return jet.value.double(), jet.Lf, model.under_factor(x, along)[1] + jet.Lf[:, 0]


def _local(
    model: Model, x: Tensor, output: Tensor, energy: Tensor, change: Tensor, weight: Tensor,
    guided: Generator, keep_graph: bool,
) -> Local:  # fmt: skip
    with torch.set_grad_enabled(keep_graph and torch.is_grad_enabled()):
        others = energy[:, None].detach() * output[:, 1:] + change[:, 1:]
        applied = torch.cat([energy[:, None], others], 1)
    log_ground = output[:, 0].detach() + model.scalar("log_factor", x)
    return Local(log_ground, output[:, 0], ratios_of(output), applied, weight, guided)


def _with_gradient(model: Model, x: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        output = model.network(x, dtype).double()
        gradient = gradient_of(output[:, 0], x)
    return output if torch.is_grad_enabled() else output.detach(), gradient
