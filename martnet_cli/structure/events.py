"""Brief changes of the formulas in t, around which a model sees the time at their own scale."""

from functools import cached_property

from martnet_cli.formulas.syntax import Node, written
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.timed import Traits
from martnet_cli.problem.events import Event, find_events
from martnet_cli.structure.structure import Structure

MAX_FOLLOWED, MAX_NAMED = 6, 4


class Events(Structure):
    name = "brief events"

    @cached_property
    def trees(self) -> list[Node]:
        """For each, the time on a scale that is logarithmic both ways from it, and a step there. u
        has a kink where its equation jumps."""
        events, length, trees = find_events(self.problem), self.problem.horizon.length, []
        for event in events if len(events) <= MAX_FOLLOWED else ():
            z = written("(t - c)/w", c=event.t, w=event.width)
            trees.append(written("asinh(z)/asinh(k)", z=z, k=length / event.width))
            step = "z/(1 + abs(z)) * (z > 0)" if event.jumps else "erf(z)"
            trees.append(written(step, z=z))
        return trees

    def finding(self) -> str | None:
        return f"the formulas change at {named(find_events(self.problem))}" if self.trees else None

    def left_out(self) -> list[str]:
        events = find_events(self.problem)
        many = f"the formulas change briefly more than {MAX_FOLLOWED} times, at {named(events)}"
        return [many] if len(events) > MAX_FOLLOWED else []

    def features(self) -> list[Entry]:
        return [self.samples.timing.entry(Traits, self.trees)]


def named(events: list[Event]) -> str:
    times = list(dict.fromkeys(f"{event.t:.4g}" for event in events))
    return "t = " + ", ".join(times[:MAX_NAMED] + ["..."] * (len(times) > MAX_NAMED))
