"""The result of a fit, and its popsummary file."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import orjson

from gwpdet.answers import Answer, as_answer
from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError
from gwpdet.io.damage import errors_blaming
from gwpdet.io.files import write_json, written_whole
from gwpdet.io.hyperposteriors import FIT_ATTRIBUTE, fit_summary_in, popsummary_samples, request_for_fit

SMALLEST_P_VALUE = 0.01  # below which a predictive check fails
_CHECKS_GROUP = "gwpdet/predictive_checks"
# The names that gwpopulation's files have for these, so that scripts written for the LVK's results can read ours.
_POPSUMMARY_NAMES = {"mass_1_source": "mass_1"}
_OUR_NAMES = {theirs: ours for ours, theirs in _POPSUMMARY_NAMES.items()}


class RateCurve(NamedTuple):
    """The merger rate against one variable, in Gpc⁻³ yr⁻¹ and, but for redshift, per unit of that variable."""

    positions: Array
    rates: Array  # by sample and position, for the first few hundred samples of the fit


class PredictiveCheck(NamedTuple):
    """One quantity in the observed catalogue and in predicted ones, each by sample of the fit and event."""

    observed: Array
    predicted: Array
    p_value: float

    @property
    def passes(self) -> bool:
        """Whether the observed catalogue is like the predicted ones."""
        return self.p_value >= SMALLEST_P_VALUE


@dataclass(frozen=True, repr=False)
class Fit:
    """A fitted population. It works as the `population` of `efficiency`, `detections` and `injections`.

    Args:
        samples: Equally weighted samples of each parameter, by names such as "redshift.kappa". `rate` is the merger
            rate at z = 0, in Gpc⁻³ yr⁻¹.
        event_samples: Each event's source-frame parameters, reweighted to the population.
        rates: The merger rate against each variable.
        checks: The posterior predictive check of each quantity.
        summary: The medians and 90% intervals as `parameters`, the evidence, the `diagnostics`, the `events` with their
            labels and priors, and the `worst_events`.
    """

    samples: Answer
    event_samples: Answer
    rates: Answer
    checks: Answer
    summary: Answer

    @property
    def log_evidence(self) -> float:
        """ln Z, less a constant that is the same for every fit of the same samples of the same events."""
        return self.summary.log_evidence

    @property
    def log_evidence_error(self) -> float:
        """The sampler's own error in `log_evidence`."""
        return self.summary.log_evidence_error

    def as_request(self) -> dict[str, Any]:
        """Return a population and a rate for each sample, and their cosmology, as the fields of a request."""
        return request_for_fit(self.summary, self.samples)

    def write(self, path: str | PathLike[str]) -> None:
        """Write the whole result to a popsummary file at `path`, which appears whole or not at all."""
        from popsummary import PopulationResult  # It is in the extra `fit`, which reading a result does not need.

        events = self.summary.events
        columns = list(next(iter(self.event_samples.values())))
        by_event = np.array([[samples[column] for column in columns] for samples in self.event_samples.values()])
        first_samples = np.arange(by_event.shape[2])
        with written_whole(Path(path)) as draft:
            file = PopulationResult(
                str(draft),
                hyperparameters=list(self.samples),
                model_names=[f"gwpdet:{name}" for name in _model_names(self.summary.population)] or ["gwpdet:Density"],
                events=list(events),
                event_waveforms=[event.label or "" for event in events.values()],
                event_parameters=[_POPSUMMARY_NAMES.get(column, column) for column in columns],
                verbose=False,
            )
            file.set_hyperparameter_samples(np.column_stack(list(self.samples.values())))
            # Its axes are the event, the draw, the sample of the fit, and the event's parameter.
            file.set_reweighted_event_samples(by_event.transpose(0, 2, 1)[:, None], first_samples)
            for name, curve in self.rates.items():
                key = _POPSUMMARY_NAMES.get(name, name)
                file.set_rates_on_grids(key, key, curve.positions, curve.rates, np.arange(len(curve.rates)))
            file.set_metadata("log_evidence", self.log_evidence)
            file.set_metadata("log_evidence_err", self.log_evidence_error)
            file.set_metadata("gwpdet_version", self.summary.model.gwpdet_version)
            file.set_metadata(FIT_ATTRIBUTE, orjson.dumps(self.summary).decode())
            with h5py.File(draft, "a") as hdf5:
                for name, check in self.checks.items():
                    hdf5[f"{_CHECKS_GROUP}/{name}"] = np.array([check.observed, check.predicted], dtype=np.float32)

    def write_summary(self, path: str | PathLike[str]) -> None:
        """Write the `summary` as JSON to a file at `path`."""
        write_json(self.summary, Path(path))

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw the fitted rates and the predictive checks to a file at `path`, which ends in .png, .pdf or .svg."""
        from gwpdet.inference.figure import draw_fit  # It needs matplotlib, and this module does not.

        draw_fit(self, Path(path))

    def __repr__(self) -> str:
        width = max(map(len, self.summary.parameters))
        lines = [f"{len(self.summary.events)} events in {self.summary.model.name}. Medians, with 5% to 95%:"]
        for name, interval in self.summary.parameters.items():
            lines.append(f"  {name:{width}}  {interval.median:.3g} ({interval.low:.3g} to {interval.high:.3g})")
        lines.append(f"ln Z = {self.log_evidence:.2f} ± {self.log_evidence_error:.2f}")
        return "\n".join(lines)


def load_fit(path: str | PathLike[str]) -> Fit:
    """Return the result that `gwpdet fit -o` or `Fit.write` left in the file at `path`."""
    path = Path(path)
    with errors_blaming(path), h5py.File(path) as file:
        stored_summary = fit_summary_in(file)
        if stored_summary is None:
            raise InvalidInputError("was not written by a fit of gwpdet's; it may still serve as a population")
        summary = as_answer(stored_summary)

        columns = [_OUR_NAMES.get(name, name) for name in file.attrs["event_parameters"]]
        event_samples = Answer()
        for name, draws in zip(summary.events, file["posterior/reweighted_event_samples"][:, 0], strict=True):
            event_samples[name] = Answer(zip(columns, draws.T, strict=True))

        rates = Answer()
        for name, grid in file["posterior/rates_on_grids"].items():
            rates[_OUR_NAMES.get(name, name)] = RateCurve(grid["positions"][0], grid["rates"][()])

        checks = Answer()
        for name, outcome in summary.predictive_checks.items():
            observed, predicted = file[f"{_CHECKS_GROUP}/{name}"][()]
            checks[name] = PredictiveCheck(observed, predicted, outcome.p_value)
        return Fit(Answer(popsummary_samples(file)), event_samples, rates, checks, summary)


def _model_names(population: Any) -> list[str]:
    """Return the names of the models within a population as a request states it."""
    if isinstance(population, list):
        return [name for part in population for name in _model_names(part)]
    if not isinstance(population, dict):
        return []
    if "model" in population:
        return [population["model"]]
    return _model_names(list(population.values()))
