"""How many steps a run may take, and when further ones would be wasted."""

from typing import NamedTuple

from martnet_cli.base.settings import DEFAULT_TOLERANCE, TrainerSettings

ENDLESS = 10**9
"""The steps of a run that only its time limits."""
LONGEST = 10.0
"""Below the usual tolerance a run takes more steps, up to this multiple of the method's own."""
COOLER, GAIN = 4.0, 0.9
"""Noise hides progress while the learning rate is high. So training has stalled only if a rate
this many times lower has not brought the defect down to this share."""
EARLIEST, LAST_GAIN = 500, 10.0
"""From this step on a defect is expected to fall as 1/steps, and by this factor at the end."""
LATEST = 0.9
"""Past this share of a run the rate falls too fast to judge by, and stopping would save little."""
SOONEST_REVIEW = 200
"""Steps. A run that would be hopeless unless it has gained is reviewed at a multiple of these, as
the next usual review may be as far off as its start."""


class Review(NamedTuple):
    """`progress` is the share of the run that was over, and `rate` the learning rate."""

    step: int
    progress: float
    rate: float
    defect: float


def step_budget(settings: TrainerSettings, usual: int) -> int:
    if settings.steps != "auto":
        return settings.steps
    if settings.max_seconds:
        return ENDLESS
    longer = (DEFAULT_TOLERANCE / (settings.tolerance or DEFAULT_TOLERANCE)) ** 0.5
    return usual if longer <= 1 else 100 * round(usual * min(longer, LONGEST) / 100)


def is_hopeless(reviews: list[Review], progress: float) -> bool:
    """Whether training could not match an earlier solve, if it had the last reviews' defect at this
    share of the run: defect * progress / LAST_GAIN is what it may expect at the end."""
    if not reviews or reviews[-1].step < EARLIEST or progress > LATEST:
        return False
    lately = min(own.defect for own in reviews[-2:])
    return lately * progress / LAST_GAIN > min(own.defect for own in reviews)


def has_stalled(reviews: list[Review]) -> bool:
    """Whether training has levelled off, or is hopeless."""
    now = reviews[-1]
    if now.progress > LATEST:
        return False
    if is_hopeless(reviews, now.progress):
        return True
    hotter = [i for i, own in enumerate(reviews) if own.step and own.rate >= COOLER * now.rate]
    if not hotter or len(since := reviews[hotter[-1] + 1 :]) < 2:
        return False
    before = min(own.defect for own in reviews[: hotter[-1] + 1] if own.step)
    return min(own.defect for own in since) > GAIN * before
