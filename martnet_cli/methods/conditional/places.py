"""Where a model is tested: on paths, and wherever the structures that it follows ask for more."""

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.methods.common.frames import measuring_frame
from martnet_cli.methods.common.samples import draw_states, toward_walls
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.head_solve import Collocation, Group
from martnet_cli.methods.conditional.surfaces import surfaces_of
from martnet_cli.methods.conditional.timed.states import timed_states
from martnet_cli.methods.conditional.weights import (
    residual_time,
)
from martnet_cli.networks.singularities import JUMP_REACH, near_jumps
from martnet_cli.paths.paths import Paths
from martnet_cli.paths.scales import exit_time
from martnet_cli.structure.scaling import Scales

PASSES = 2
"""Across an interface rows differ widely in weight, and a second pass wins back the lost digits."""
OFFERED, AT_JUMPS = 8, 0.75
"""A steady shaped model's states are drawn from this many times as many, this share of them by how
near a jump they are."""
DEEP = 0.15
"""This share is spread evenly over the depth. In high dimension, paths spend no time far inside."""
MOVES, STRIDE = 8, 1.0
"""The moves that part copies of a state, and their length over the inradius times the clearance."""


class Places:
    """All its points are the model's own, so with time they have it as their last column."""

    def __init__(self, defect: Defect, scales: Scales, weights: dict[str, float]) -> None:
        """`weights` are those of each condition's mean square in a solve."""
        self.defect, self.scales, self.structures = defect, scales, defect.structures
        self.problem, self.model = defect.problem, defect.model
        self.weights, self.time, self.size = weights, scales.time, scales.scale
        """Training takes a residual to act for this time, and measures u by this size."""
        if self.model.is_shaped:
            self.time, self.size = exit_time(self.problem), self.model.spec["size"]
        self.surfaces = surfaces_of(defect, scales)
        self.trained_surfaces = [surface for surface in self.surfaces if surface.is_trained]
        self.terms = ("residual", *(surface.name for surface in self.trained_surfaces))
        """The conditions that training has to impose."""

    def on_paths(self, paths: Paths, count: int, random: Random) -> Tensor:
        if self.problem.time:
            return timed_states(self.problem, paths, count, random)
        return draw_states(paths, count, random)

    def training_states(self, paths: Paths, count: int, random: Random) -> Tensor:
        """Those of a steady shaped model are gathered at its jumps, and spread over the depth."""
        if self.problem.time or not self.model.is_shaped:
            return self.sharpened(self.on_paths(paths, count, random), random)
        x = self.sharpened(self.on_paths(paths, OFFERED * count, random), random)
        chance = near_jumps(self.model, x, AT_JUMPS)
        deep = self.problem.region.radial(int(DEEP * count), random)
        x = self._scattered(x[random.choice(chance, count - len(deep))], random)
        return torch.cat([x, deep])

    def _scattered(self, x: Tensor, random: Random) -> Tensor:
        """Few of the offered states are near a jump, and each is drawn many times. Left so, they
        would be fitted one by one. These moves part the copies, and keep them about as near."""
        domain, clearance = self.problem.domain, self.model.clearance
        before = clearance(x) + JUMP_REACH
        for _ in range(MOVES):
            stride = STRIDE * self.problem.region.inradius * before.clamp_max(1)
            y = x + stride[:, None] * random.directions(*x.shape)
            y = torch.where(domain.inside(y)[:, None], y, x)
            after = clearance(y) + JUMP_REACH
            taken = random.uniform(len(x)) < (before / after) ** 2
            x, before = torch.where(taken[:, None], y, x), torch.where(taken, after, before)
        return x

    def sharpened(self, x: Tensor, random: Random) -> Tensor:
        """The states, with some moved to where u is sharp. Those with time are by the walls
        already."""
        if self.model.is_rough and not self.problem.time:
            x = toward_walls(self.problem, x, random)
        for structure in self.structures:
            x = structure.states(self.model, x, random)
        return x

    def collocation(self, states: Tensor, random: Random, *pinning: Tensor) -> Collocation:
        """For a solve at these states, and those that the structures add."""
        defect, scale, on_surfaces = self.defect, self.scales.scale, []
        for surface in self.surfaces:
            points = surface.draw_for_solve(len(states), random)
            units, weight = surface.reach(points) / scale, self.weights[surface.name]
            on_surfaces.append(Group(points, surface.condition, units, weight))
        states = self.sharpened(states, random)
        for structure in self.structures:
            states = structure.solve_states(self.model, states, random)
        states = torch.cat([states, *pinning])
        shares = states.new_ones(len(states))
        for structure in self.structures:
            for more in structure.more_states(states, random):
                states, shares = torch.cat([states, more.x]), torch.cat([shares, more.shares])
        frame = measuring_frame(states.shape[1], random)
        times = shares * residual_time(defect, states) / scale
        inside = Group(states, defect.at_states, times, self.weights["residual"])
        passes = PASSES if "interface" in self.terms and not self.problem.time else 1
        return Collocation(defect, frame, [inside, *on_surfaces], passes)
