"""The injections that give a fit its ξ: drawn from an observing-run model, or read from a file of the LVK's."""

from abc import ABC, abstractmethod
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import SPINS, Binaries
from gwpdet.cosmology import cosmology_for
from gwpdet.emulator import Emulator
from gwpdet.errors import InvalidInputError
from gwpdet.fit_options import FitOptions
from gwpdet.inference.likelihood import ReweightedInjections
from gwpdet.injections.covered_region import CoveredRegion
from gwpdet.injections.lvk_files import read_injection_file
from gwpdet.injections.reweighting import Injections
from gwpdet.network.card import DRAWS
from gwpdet.network.observation import Observation
from gwpdet.network.observing_runs import OBSERVING_RUNS

_DRAWS_PER_EVENT = 200  # The variance of ln L from ξ grows as the number of events squared.
_FEWEST_DRAWS = 2**14
_BROAD_SHARE = 0.25  # A fit wanders farther from its starting populations than most users of `injections()` do.
_LVK_COSMOLOGY = "Planck15_LAL"  # in which the LVK draws its injections
_LARGEST_MISMATCH_IN_TIME = 0.05
_LARGEST_UNCOVERED_SHARE = 0.02
_TRIAL_DETECTIONS = 500


class Selection(ABC):
    """Where a fit's injections come from."""

    can_draw_more: bool

    @abstractmethod
    def injections(self, populations: list[Any], cosmology: Any, factor: int) -> Injections | ReweightedInjections:
        """Return injections for a fit.

        Args:
            populations: Some that the fit is expected to reach.
            cosmology: One that it is expected to reach, as a request states it.
            factor: How many times the usual number are wanted.
        """

    @abstractmethod
    def draw_ratios(self, injections: Any) -> Array:
        """Return P in each version of the model over P in its best fit, by version and injection, or else None."""

    @abstractmethod
    def require_coverage(self, populations: list[Any], cosmology: Any) -> None:
        """Raise an error if some `populations` that fit the events, in a `cosmology`, reach past the injections."""


class ModelSelection(Selection):
    """Injections that are drawn from an observing-run model, where the fit needs them.

    Args:
        emulator: It holds the model.
        options: The fit's thresholds and seed, and whether it includes the model's error.
        event_count: How many events are fitted.
    """

    can_draw_more = True

    def __init__(self, emulator: Emulator, options: FitOptions, event_count: int) -> None:
        self._emulator = emulator
        self._variant = asdict(options.variant)
        self._seed = options.seed
        self._usual_count = max(_FEWEST_DRAWS, 2 ** int(np.ceil(np.log2(_DRAWS_PER_EVENT * event_count))))
        has_versions = bool(emulator.card().get("draws"))
        self._has_model_error = has_versions and options.model_error is not False and options.model_draw is None

    def injections(self, populations: list[Any], cosmology: Any, factor: int) -> Injections:
        """Return `factor` times the usual number of draws from some `populations`, in a `cosmology`."""
        return self._emulator.injections(
            population=populations,
            cosmology=cosmology,
            n_samples=factor * self._usual_count,
            broad_share=_BROAD_SHARE,
            seed=self._seed,
            **self._variant,
        )

    def draw_ratios(self, injections: Injections) -> Array:
        """Return P in each version of the model over P in its best fit, for some `injections`."""
        if not self._has_model_error:
            return None
        names = ("mass_1_source", "mass_2_source", "redshift", *SPINS)
        columns = {name: getattr(injections.draws, name) for name in names}

        def probability(version: int | None) -> Array:
            options: dict[str, Any] = self._variant | {"model_draw": version}
            return self._emulator.evaluate(columns, cosmology=injections.cosmology, **options).pdet

        best_fit = probability(None)
        by_version = np.array([probability(version) for version in range(1, DRAWS + 1)])
        # P is NaN for a binary that is lighter than any template, and such a binary has next to no weight.
        return np.divide(by_version, best_fit, out=np.ones_like(by_version), where=best_fit > 0).astype(np.float32)

    def require_coverage(self, populations: list[Any], cosmology: Any) -> None:
        """Do nothing, whatever the `populations` and the `cosmology`: the likelihood checks our draws at each call."""


class FileSelection(Selection):
    """The found injections in one of the LVK's files.

    Args:
        path: The file.
        model: The runs that saw the events. The file must be of those.
        options: The fit's thresholds.
        cosmology: The fit's, as a request states it.
    """

    can_draw_more = False

    def __init__(self, path: Path, model: Observation, options: FitOptions, cosmology: Any) -> None:
        campaign = read_injection_file(
            path, cosmology_for(_LVK_COSMOLOGY), options.far_threshold or 1, options.snr_threshold or 10
        )
        runs = [run for run in OBSERVING_RUNS if run in {one.name for one in model.runs}]
        if campaign.row_runs is None:  # Only its time then shows which runs it is of.
            is_of_the_runs = abs(campaign.time_yr / model.observing_time_yr - 1) < _LARGEST_MISMATCH_IN_TIME
            holds = f"{campaign.time_yr:.2f} years"
        else:
            is_of_the_runs = len(runs) == len(model.runs) and set(runs) <= set(campaign.runs)
            holds = "+".join(campaign.runs) or "no run that we know"
        if not is_of_the_runs:
            message = (
                f"has injections for {holds}, and the fit is for {model.name}, of {model.observing_time_yr:.2f} years"
            )
            raise InvalidInputError(f"{message}; use a file of just the runs that saw the events", field=path.name)

        campaign = campaign.of_runs(runs).in_cosmology(cosmology_for(_LVK_COSMOLOGY))
        self._region = CoveredRegion(campaign)
        self._file_name = path.name
        self._model_name = model.name
        campaign = campaign.found_only()
        campaign = campaign.rows(np.isfinite(campaign.log_draw))  # The others have a weight of zero in a mixture.
        # The searches saw detector-frame masses and distances, so those are what a change of cosmology must keep.
        binaries = campaign.binaries
        found = {
            name: getattr(binaries, name)
            for name in ("mass_1_detector", "mass_ratio", "luminosity_distance_gpc", *SPINS)
        }
        jacobian = (1 + binaries.redshift) * cosmology_for(_LVK_COSMOLOGY).luminosity_distance.slope(binaries.redshift)
        found["prior"] = np.exp(campaign.log_draw) / jacobian
        self._injections = ReweightedInjections(found, campaign.generated, campaign.time_yr, cosmology)

    def injections(self, populations: list[Any], cosmology: Any, factor: int) -> ReweightedInjections:
        """Return the file's injections, whatever the `populations`, the `cosmology` and the `factor`."""
        return self._injections

    def draw_ratios(self, injections: ReweightedInjections) -> None:
        """Return None, because real `injections` have no versions."""

    def require_coverage(self, populations: list[Any], cosmology: Any) -> None:
        """Raise an error if our model detects these `populations`, in a `cosmology`, where the file has no injections.

        The file's ξ would be too low by that share, and nothing in its own rows could show it.
        """
        mocks = Emulator(self._model_name).detections(
            population=populations, cosmology=cosmology, n_detections=_TRIAL_DETECTIONS
        )
        covered_shares = []
        for mock in mocks["results"]:
            columns = {name: mock.binaries[name] for name in ("mass_1_source", "mass_2_source", "redshift", *SPINS)}
            binaries = Binaries.from_source_frame(np, cosmology_for(cosmology), **columns)
            redshift_in_file = cosmology_for(_LVK_COSMOLOGY).redshift(binaries.luminosity_distance_gpc)
            covered_shares.append(self._region.contains(binaries.replace(redshift=redshift_in_file)).mean())
        uncovered_share = 1 - np.mean(covered_shares)
        if uncovered_share > _LARGEST_UNCOVERED_SHARE:
            message = f"spans {self._region}, and about {uncovered_share:.0%} of the detections lie outside it"
            raise InvalidInputError(f"{message}; use a wider file, or keep the population in it", field=self._file_name)
