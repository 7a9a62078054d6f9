"""The methods that `Emulator` and `Client` share.

Each public method turns its arguments into a validated request, and passes that to an `answer_` method. `Emulator`
answers it in this process, and `Client` sends it to a service.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

from gwpdet.answers import Answer, warn_of
from gwpdet.arrays import Array
from gwpdet.binaries.columns import Columns, as_columns
from gwpdet.injections.reweighting import Injections
from gwpdet.option_types import (
    DetectionsKeywords,
    EfficiencyKeywords,
    EvaluateKeywords,
    InjectionsKeywords,
    PredictKeywords,
    VtKeywords,
)
from gwpdet.options import takes_options, without_none
from gwpdet.requests import (
    BESIDE_PROBABILITIES,
    TOTALS_OPTIONS,
    CatalogueDetectionsOptions,
    DetectionsRequest,
    EfficiencyRequest,
    InjectionsRequest,
    PdetOptions,
    TotalsOptions,
    VtOptions,
)
from gwpdet.results import (
    AnyDetections,
    AnyEfficiency,
    DetectionsAnswer,
    InjectionsAnswer,
    PdetAnswer,
    VtAnswer,
)
from gwpdet.schema import Schema, as_user_gave


class Interface(ABC):
    """What `Emulator` and `Client` can both do. Each method's options are those of the service's route.

    Args:
        model: The observing run or sum of runs that every call uses, unless it names another.
    """

    def __init__(self, model: str = "o3") -> None:
        self.model = model

    @takes_options(PdetOptions, without=BESIDE_PROBABILITIES)
    def predict(self, binaries: Any, **options: Unpack[PredictKeywords]) -> Array:
        """Return P(det | θ): each binary's chance of being detected, had it merged at a random time in the run.

            Emulator("o4a").predict({"mass_1_source": 30, "mass_2_source": 25, "redshift": [0.2, 0.4]})

        Args:
            binaries: A dict of columns, a list of rows, a DataFrame, an astropy Table or a structured array. It needs
                two masses, such as `mass_1_source` and `mass_2_source` in solar masses, and `redshift` or
                `luminosity_distance_mpc`. Spins such as `a_1` are zero unless given, and angles are in radians.

        Returns:
            One probability for each row, or NaN for a binary that is lighter than any template of a run's searches.
            Each assumption that was made for you is an AssumptionWarning.
        """
        answer = self.evaluate(binaries, **options, totals=False)
        warn_of(answer.notes)
        return answer.pdet

    @takes_options(PdetOptions)
    def evaluate(self, binaries: Any, **options: Unpack[EvaluateKeywords]) -> PdetAnswer:
        """Return each binary's P(det | θ), as `predict` does, and the detections expected of a list of mergers.

            answer = Emulator().evaluate({"mass_1_source": 30, "mass_2_source": 25, "redshift": 0.4})
            answer.pdet, answer.in_domain, answer.notes

        Args:
            binaries: A table of binaries, as for `predict`. A column `weight` says how many mergers each row stands
                for; by default one.

        Returns:
            `pdet` and `in_domain` for each row, the `notes` as data and not as warnings, and the `model` with its
            version and gwpdet's. Also `expected_detections` with its sampling error, and whichever of
            `total_model_error`, `by_run`, `binned` and `by_group` apply.
        """
        request = PdetOptions.parse(self._fields(options))
        columns = _table_columns(binaries, request)
        return self.answer_pdet(columns, request)

    @takes_options(VtOptions)
    def sensitive_vt(self, binaries: Any, **options: Unpack[VtKeywords]) -> VtAnswer:
        """Return each binary's sensitive volume, and the totals of a simulated catalogue.

            stars = {"model": "madau_dickinson", "gamma": 2.7, "kappa": 5.6, "z_peak": 1.9}
            binaries = {"mass_1_source": [30, 10], "mass_2_source": [25, 8], "delay_time_myr": [5000, 100]}
            answer = Emulator("gwtc4").sensitive_vt(binaries, formation=stars, mass_evolved=1e6, formation_rate=1.5e7)
            answer.expected_detections, answer.by_run.o4a.expected_detections

        Args:
            binaries: Source-frame masses and any spins, as for `predict`. A column `weight` says how many binaries each
                row stands for; by default one.

        Returns:
            `sensitive_vt` in Gpc³ yr and the fractional `model_error` for each row, the `total` with its errors, and
            whichever of `expected_detections`, `by_run`, `merger_rate`, `binned`, `by_group` and `rate_estimate` apply.
        """
        request = VtOptions.parse(self._fields(options))
        columns = _table_columns(binaries, request)
        return self.answer_vt(columns, request)

    @takes_options(EfficiencyRequest)
    def efficiency(self, **options: Unpack[EfficiencyKeywords]) -> AnyEfficiency:
        """Return the fraction ξ of a population's mergers that is detected, and its sensitive volume.

            answer = Emulator("o4b").efficiency(population="gwtc5_bbh", rate={"value": 30, "redshift": 0.2})
            answer.efficiency, answer.sensitive_vt, answer.expected_detections

        Returns:
            `efficiency`, its sampling `error`, the fractional `model_error`, `sensitive_vt` in Gpc³ yr, and the
            `notes`. A sum of runs adds `by_run`. For a list of populations, each one's answer is in `results`.
        """
        request = EfficiencyRequest.parse(self._population_fields(options, EfficiencyRequest))
        return self.answer_efficiency(request)

    @takes_options(DetectionsRequest, CatalogueDetectionsOptions, without=TOTALS_OPTIONS)
    def detections(self, *, binaries: Any = None, **options: Unpack[DetectionsKeywords]) -> AnyDetections:
        """Return a mock catalogue of detections, perhaps with SNRs and posterior samples.

            mock = Emulator("o5").detections(population="forecast_bbh", n_detections=150, posterior_samples=4000)
            mock.binaries.mass_1_source, mock.snr, mock.posteriors[0].mass_1_detector

        Do not add noise to the true values yourself: that biases a fit. Ask for `observe` or `posterior_samples`.

        Args:
            binaries: In place of a population, a table of simulated binaries, as for `sensitive_vt`. The options from
                `convention` on go with it. Rows with their own redshifts keep them, unless a history is given.

        Returns:
            The true parameters as `binaries`, and `n_detections`. A sum of runs adds each detection's `run`, and a
            table its `row`. For a list of populations, each one's answer is in `results`.
        """
        fields = self._population_fields(options, DetectionsRequest)
        if binaries is None:
            return self.answer_detections(DetectionsRequest.parse(fields))
        request = CatalogueDetectionsOptions.parse(fields)
        columns = _table_columns(binaries, request)
        return self.answer_catalogue_detections(columns, request)

    @takes_options(InjectionsRequest)
    def injections(self, **options: Unpack[InjectionsKeywords]) -> Injections:
        """Return weighted draws that stand in for the LVK's found injections.

            draws = Emulator("gwtc4").injections()
            draws.write("injections.h5", layout="lvk_gwtc4")

        The draws are concentrated on the `population`, which may be a list, such as some hyperposterior samples. By
        default it is "broad_bbh", with masses of 2 to 300 solar and all spins.

        Returns:
            The draws as `binaries`, their `prior` density in `variables`, and `analysis_time` in years. It has the
            methods `efficiency` and `write`, and is a `selection` for HierarchicalLikelihood.
        """
        request = InjectionsRequest.parse(self._population_fields(options, InjectionsRequest))
        return Injections(self.answer_injections(request))

    def _fields(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Return a request's fields: the `options` that were given, and by default this object's model."""
        fields = {name: as_user_gave(value) for name, value in without_none(options).items()}
        return {"model": self.model} | fields

    def _population_fields(self, options: Mapping[str, Any], request_type: type[Schema]) -> dict[str, Any]:
        """Return the same, where the population may be a file or a fit. The `options` override what those hold."""
        options = without_none(options)
        population: Any = options.get("population")
        if hasattr(population, "as_request"):
            stored = population.as_request()
        elif isinstance(population, PathLike) or (isinstance(population, str) and "." in population):
            from gwpdet.io.documents import read_request  # The readers of files are slow to import.

            stored = read_request(Path(population), as_user_gave(options.pop("population_models", None)))
        else:
            return self._fields(options)

        del options["population"]
        if "n_detections" in options or "rate" not in request_type.model_fields:
            stored.pop("rate", None)
        return self._fields(stored | options)

    @abstractmethod
    def models(self) -> list[Answer]:
        """Return the card of every observing-run model and named sum of runs. See `card`."""

    @abstractmethod
    def card(self, name: str | None = None) -> Answer:
        """Return one observing-run model's card: what it is, where it holds, and what to cite for it.

        Args:
            name: A run such as "o4a", or a sum such as "gwtc4". By default, this object's own.

        Returns:
            Its `run`, `threshold`, `observing_time_yr`, `domain`, `accuracy`, `cite`, `version` and `sha256`.
        """

    @abstractmethod
    def answer_pdet(self, columns: Columns, options: PdetOptions) -> PdetAnswer:
        """Return each binary's P(det | θ), as `evaluate` does.

        Args:
            columns: The table of binaries.
            options: The validated options.
        """

    @abstractmethod
    def answer_vt(self, columns: Columns, options: VtOptions) -> VtAnswer:
        """Return each binary's sensitive volume and the table's totals, as `sensitive_vt` does.

        Args:
            columns: The table of binaries.
            options: The validated options.
        """

    @abstractmethod
    def answer_efficiency(self, request: EfficiencyRequest) -> AnyEfficiency:
        """Return a population's detected fraction ξ, as `efficiency` does.

        Args:
            request: The validated population and options.
        """

    @abstractmethod
    def answer_detections(self, request: DetectionsRequest) -> AnyDetections:
        """Return a mock catalogue that is drawn from a population, as `detections` does.

        Args:
            request: The validated population and options.
        """

    @abstractmethod
    def answer_catalogue_detections(self, columns: Columns, options: CatalogueDetectionsOptions) -> DetectionsAnswer:
        """Return a mock catalogue that is drawn from a table, as `detections` does when it is given `binaries`.

        Args:
            columns: The table of simulated binaries.
            options: The validated options.
        """

    @abstractmethod
    def answer_injections(self, request: InjectionsRequest) -> InjectionsAnswer:
        """Return the weighted draws that `injections` wraps in an `Injections`.

        Args:
            request: The validated population and options.
        """


def _table_columns(binaries: Any, options: TotalsOptions) -> Columns:
    """Return the columns of a table of binaries, with the labels of any groups."""
    return as_columns(binaries, lenient=options.on_invalid == "null", group_by=options.group_by)
