"""The options of reading events and of fitting them. A fit takes minutes, so these belong to no route.

Each field gives an argument of `load_events` or `fit`, a flag of `gwpdet fit`, and the help of both.
"""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from gwpdet.populations.parameters import require
from gwpdet.requests import CommonOptions, FarThreshold, ModelChoice
from gwpdet.schema import Schema

_File = Annotated[Path, Field(strict=False)]
_Names = Annotated[list[str], BeforeValidator(lambda names: [names] if isinstance(names, str) else list(names))]


class EventOptions(Schema):
    """Which events to read, and which analysis of each."""

    event_table: _File | None = Field(
        None,
        description="GWOSC's CSV table of events. With it, events above the false-alarm threshold are left out, and "
        "one that belongs in the fit and has no file is an error",
    )
    far_threshold: FarThreshold | None = Field(
        None, description="The false-alarm rate, per year, below which the table's events are kept. By default 1"
    )
    exclude: _Names = Field([], description="The names of events to leave out, such as GW190814")
    label: str | dict[str, str] | None = Field(
        None,
        description="Which of a file's analyses to read, for all events or by event. By default it is the LVK's choice",
    )
    distance_prior: Literal["euclidean", "comoving"] | None = Field(
        None,
        description="The prior on distance of any file that does not settle its own: euclidean for D_L², or comoving "
        "for uniform in comoving volume and source-frame time",
    )
    max_samples: int = Field(
        5000, ge=1, description="An event with more samples than this is thinned to it at random. By default 5,000"
    )
    seed: int = Field(0, ge=0, le=2**62, description="The same seed keeps the same samples. By default 0")

    @model_validator(mode="after")
    def _threshold_has_a_table(self) -> Self:
        require(self.far_threshold is None or self.event_table is not None, "far_threshold needs event_table beside it")
        return self


class FitOptions(CommonOptions):
    """How to fit a population to events."""

    model: ModelChoice = Field(
        "o3",
        description="The runs that saw the events, such as o4a or gwtc4. By default they are those from the first "
        "event's to the last one's, by the dates in their names",
    )
    cosmology: Any = Field(
        "Planck15",
        description="An astropy cosmology's name, Planck15_LAL, or H0 in km/s/Mpc and Om0. By default Planck15. In "
        "Python or in the population's file, a prior may stand in for any of its numbers",
    )
    max_variance: float = Field(
        1.0, gt=0, description="Samples are kept where the Monte Carlo variance of ln L is at most this. By default 1"
    )
    model_error: bool | None = Field(
        None, description="Whether the result includes the error of the observing-run model, as it does by default"
    )
    injections: _File | None = Field(
        None, description="A file of the LVK's injections to use in place of the observing-run model, as a cross-check"
    )
    effective_samples: int = Field(
        2000, ge=100, le=10_000, description="How many effective samples to reach, and to give. By default 2,000"
    )
    max_calls: int = Field(
        2_000_000, ge=1, description="The fit fails if it needs more calls of the likelihood. By default two million"
    )

    @model_validator(mode="after")
    def _one_source_of_selection(self) -> Self:
        require(not (self.model_error and self.model_draw), "model_error pools every model_draw; give one of the two")
        for name in ("model_error", "model_draw", "min_snr", "range_scale", "observing_time_yr"):
            is_of_our_model = bool(getattr(self, name))
            require(not (is_of_our_model and self.injections), f"{name} is of our model, so leave it or injections out")
        return self
