"""The settings of a run as typed, validated objects. The YAML in conf/ holds their defaults."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import pydantic
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from martnet_cli.base.errors import InputError

Auto = Literal["auto"]
Activation = Literal["sin", "silu", "tanh", "gelu", "gelu_tanh"]
Fraction = Annotated[float, Field(ge=0, lt=1)]

DEFAULT_TOLERANCE = 1e-4
"""The default of `trainer.tolerance`."""


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class ConditionalSettings(Section):
    name: Literal["conditional"]
    states: PositiveInt | Auto
    boundary_points: PositiveInt | Auto
    directions: PositiveInt | Auto
    dt: NonNegativeFloat
    gradient: Literal["auto", "martingale", "squared"]
    constraint: Literal["auto", "penalty"]
    head_solve: bool
    drop_idle: bool
    walkers: Annotated[int, Field(ge=256)]


class PaperSettings(Section):
    name: Literal["paper"]
    batch: PositiveInt | tuple[PositiveInt, PositiveInt]
    batch_per_step: bool
    batching: Literal["blind", "local"]
    constraint: Literal["auto", "penalty"]
    k: NonNegativeInt
    boundary_points: PositiveInt
    eigenvalue: Literal["scalar", "network"]
    eigenvalue_start: float | Auto
    mollifier: PositiveFloat | None
    normal_points: list[list[float]] | None
    normal_value: PositiveFloat
    normal_power: Literal[1, 2]
    divide_by_dt: bool

    @property
    def batch_range(self) -> tuple[int, int]:
        sizes = (self.batch,) if isinstance(self.batch, int) else self.batch
        return min(sizes), max(sizes)


class RivalSettings(Section):
    name: Literal["deep_bsde", "fbsnn", "semigroup"]
    batch: PositiveInt
    time_steps: PositiveInt


class NetworkSettings(Section):
    body: Literal["auto", "gated", "mlp"]
    widths: Annotated[list[PositiveInt], Field(min_length=1)] | Auto
    activations: Annotated[list[Activation], Field(min_length=1)] | Auto
    widths_per_dim: bool = False
    input_spread: PositiveFloat | Auto | None
    degree: Annotated[int, Field(ge=0, le=64)] | Auto
    cross_features: NonNegativeInt | Auto
    pair_features: NonNegativeInt
    gates: bool
    separation: bool
    symmetry: bool
    shaped: bool
    blocks: bool
    sources: NonNegativeInt | Auto

    def shape(self, body: str, widths: list[int], activations: list[str]) -> dict[str, Any]:
        """The `body`, the `widths` and each layer's activation, with these in place of `auto`. The
        last of the activations that are given here serves any further layers."""
        widths = widths if self.widths == "auto" else self.widths
        if self.activations != "auto":
            if len(self.activations) not in (1, len(widths)):
                raise InputError(
                    f"network.activations: give one entry, or one for each of the {len(widths)} "
                    "hidden layers. network.widths sets their number."
                )
            activations = list(self.activations)
        return {
            "body": body if self.body == "auto" else self.body,
            "widths": widths,
            "activations": (activations + activations[-1:] * len(widths))[: len(widths)],
        }


class SamplerSettings(Section):
    mode: Literal["store", "stream"]
    file: str | None
    seed: int
    paths: PositiveInt | Auto
    dt: PositiveFloat | Auto
    horizon: PositiveFloat | Auto
    start: Literal["mixture", "uniform", "radial", "center"] | list[float] | list[list[float]]
    drift: bool
    paced: bool
    refresh: PositiveInt
    memory_mb: PositiveFloat


class LossSettings(Section):
    martingale: NonNegativeFloat
    boundary: NonNegativeFloat
    flux: NonNegativeFloat = 0
    feynman_kac: NonNegativeFloat = 0
    normal: NonNegativeFloat = 0
    eigenvalue_change: NonNegativeFloat = 0
    martingale_power: PositiveFloat = 1
    normal_power: PositiveFloat = 1
    total_power: PositiveFloat = 1


class OptimizerSettings(Section):
    name: Literal["auto", "gauss_newton", "soap", "adam", "adamax"]
    lr: PositiveFloat
    full_rate_steps: PositiveInt | None
    betas: tuple[Fraction, Fraction]
    refresh: PositiveInt = 20
    warmup: NonNegativeInt = 0
    linear_decay: Annotated[float, Field(ge=0, le=1)] = 0
    linear_decay_power: PositiveFloat
    decay: Annotated[float, Field(gt=0, le=1)] = 1
    decay_every: PositiveInt = 100
    extra_decays: list[PositiveInt] = []


class TrainerSettings(Section):
    steps: NonNegativeInt | Auto
    max_seconds: PositiveFloat | None
    tolerance: NonNegativeFloat | None
    checkpoint_every: PositiveInt
    log_every: PositiveInt | Auto
    figures: bool
    tensorboard: bool
    stop_stalled: bool


class Settings(Section):
    seed: int
    device: str
    threads: PositiveInt | Auto
    method: Annotated[
        ConditionalSettings | PaperSettings | RivalSettings, Field(discriminator="name")
    ]
    network: NetworkSettings
    sampler: SamplerSettings
    loss: LossSettings
    optimizer: OptimizerSettings
    trainer: TrainerSettings

    def with_trainer(self, **changes: Any) -> "Settings":
        content = self.model_dump()
        return read_settings(content | {"trainer": content["trainer"] | changes})


def read_settings(content: Mapping[str, Any]) -> Settings:
    try:
        return Settings.model_validate(content)
    except pydantic.ValidationError as error:
        faults = error.errors()
        key = _key(faults[0]["loc"])
        own = [fault for fault in faults if _key(fault["loc"]) == key]
        if own[0]["type"] == "extra_forbidden":
            raise InputError(f"{key}: there is no such setting. Remove it.") from None
        wanted = dict.fromkeys(
            f["msg"].removeprefix("Input should be ").split(", un")[0] for f in own
        )
        raise InputError(
            f"{key}: {own[0]['input']!r:.60} is not accepted. Expected: {', or '.join(wanted)}."
        ) from None


def _key(location: tuple[int | str, ...]) -> str:
    words = [str(word) for word in location]
    if words[0] == "method":
        del words[1:2]  # pydantic puts the method's name here
    return ".".join(words[: 1 if words[0] in ("seed", "device", "threads") else 2])
