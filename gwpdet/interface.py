"""The methods that `Emulator` and `Client` share."""

from abc import ABC, abstractmethod
from typing import Any

from gwpdet.answers import Answer, warn_of
from gwpdet.arrays import Array
from gwpdet.binaries.columns import Columns, as_columns
from gwpdet.binaries.fields import Convention
from gwpdet.options import checks_option_names, options_among
from gwpdet.results import (
    AnyDetections,
    AnyEfficiency,
    DetectionsAnswer,
    InjectionsAnswer,
    PdetAnswer,
    VtAnswer,
)
from gwpdet.reweighting.injections import Injections
from gwpdet.schema import as_given
from gwpdet.selection.requests import (
    CatalogueDetectionsOptions,
    DetectionsRequest,
    EfficiencyRequest,
    Fill,
    InjectionsRequest,
    OnInvalid,
    PdetOptions,
    RatePrior,
    VtOptions,
)
from gwpdet.selection.sampling import Method


class Interface(ABC):
    """What `Emulator` and `Client` can both do. Each method's options are those of the service's route.

    Args:
        model: The observing run or sum of runs that every call uses, unless it names another.
    """

    def __init__(self, model: str = "o3") -> None:
        self.model = model

    @checks_option_names
    def predict(
        self,
        binaries: Any,
        *,
        model: str | None = None,
        far_threshold: float | None = None,
        snr_threshold: float | None = None,
        min_snr: float | None = None,
        model_draw: int | None = None,
        cosmology: Any = None,
        seed: int | None = None,
        convention: Convention | None = None,
        on_invalid: OnInvalid | None = None,
        compas_cuts: bool | None = None,
        fill: Fill | None = None,
        first_row: int | None = None,
    ) -> Array:
        """P(det | θ): the probability that each binary would be detected, had it merged at a random time in the run.

            Emulator("o4a").predict({"mass_1_source": 30, "mass_2_source": 25, "redshift": [0.2, 0.4]})

        Args:
            binaries: A dict of columns, a list of rows, a DataFrame, an astropy Table or a structured array. It needs
                two masses, such as `mass_1_source` and `mass_2_source` in solar masses, and `redshift` or
                `luminosity_distance_mpc`. Spins such as `a_1` are zero unless given, and angles are in radians.
            model: An observing run such as "o4a", or a sum such as "gwtc4" or "o3+o4a". By default, this object's own.
            far_threshold: The false-alarm rate below which a signal counts as detected: 0.01 to 10 per year.
            snr_threshold: The same for runs that are cut on network SNR: 8 to 12, or to 100 from asharp on.
            min_snr: Count only detections whose network SNR is above this, up to 100.
            model_draw: Use plausible version 1 to 32 of the observing-run model, in place of its best fit.
            cosmology: An astropy cosmology or its name, or {"H0": km/s/Mpc, "Om0": ...}. By default "Planck15".
            seed: The same seed gives the same answer. By default 0.
            convention: Whose frames and units bare names such as mass_1 follow: "bilby", "pycbc" and others.
            on_invalid: "error" (the default), or "null" to give a bad row NaN and answer the rest.
            compas_cuts: COMPAS rows with Optimistic_CE or Immediate_RLOF>CE count as zero, unless this is False.
            fill: For angles that are left out: "average" (the default) over them, or "draw" one value a row.
            first_row: The first row's number, so that a table that is drawn in parts gets the same angles.

        Returns:
            One probability for each row, or NaN for a binary that is lighter than any template of a run's searches.
            Each assumption that was made for you is an AssumptionWarning.
        """
        answer = self.evaluate(binaries, **options_among(locals(), PdetOptions))
        warn_of(answer.notes)
        return answer.pdet

    @checks_option_names
    def evaluate(
        self,
        binaries: Any,
        *,
        model: str | None = None,
        far_threshold: float | None = None,
        snr_threshold: float | None = None,
        min_snr: float | None = None,
        model_draw: int | None = None,
        cosmology: Any = None,
        seed: int | None = None,
        convention: Convention | None = None,
        on_invalid: OnInvalid | None = None,
        compas_cuts: bool | None = None,
        fill: Fill | None = None,
        first_row: int | None = None,
        details: bool | None = None,
    ) -> PdetAnswer:
        """The same as `predict`, with the notes as data and not as warnings.

            answer = Emulator().evaluate({"mass_1_source": 30, "mass_2_source": 25, "redshift": 0.4})
            answer.pdet, answer.in_domain, answer.notes

        Args:
            binaries: A table of binaries, as for `predict`.
            model: An observing run such as "o4a", or a sum such as "gwtc4" or "o3+o4a". By default, this object's own.
            far_threshold: The false-alarm rate below which a signal counts as detected: 0.01 to 10 per year.
            snr_threshold: The same for runs that are cut on network SNR: 8 to 12, or to 100 from asharp on.
            min_snr: Count only detections whose network SNR is above this, up to 100.
            model_draw: Use plausible version 1 to 32 of the observing-run model, in place of its best fit.
            cosmology: An astropy cosmology or its name, or {"H0": km/s/Mpc, "Om0": ...}. By default "Planck15".
            seed: The same seed gives the same answer. By default 0.
            convention: Whose frames and units bare names such as mass_1 follow: "bilby", "pycbc" and others.
            on_invalid: "error" (the default), or "null" to give a bad row NaN and answer the rest.
            compas_cuts: COMPAS rows with Optimistic_CE or Immediate_RLOF>CE count as zero, unless this is False.
            fill: For angles that are left out: "average" (the default) over them, or "draw" one value a row.
            first_row: The first row's number, so that a table that is drawn in parts gets the same angles.
            details: Add each row's `luminosity_distance_mpc`, and `is_supported` by real injections.

        Returns:
            `pdet` and `in_domain` for each row, the `notes`, and the `model` with its version and gwpdet's.
        """
        parsed = PdetOptions.parse(self._request(options_among(locals(), PdetOptions)))
        return self.answer_pdet(as_columns(binaries, lenient=parsed.on_invalid == "null"), parsed)

    @checks_option_names
    def sensitive_vt(
        self,
        binaries: Any,
        *,
        evolution: Any = None,
        formation: Any = None,
        metallicity: Any = None,
        star_formation: Any = None,
        mass_evolved: float | None = None,
        formation_rate: float | None = None,
        merger_rate_at: Any = None,
        bins: Any = None,
        group_by: str | None = None,
        n_observed: int | None = None,
        rate_prior: RatePrior | None = None,
        partial_sums: bool | None = None,
        model: str | None = None,
        far_threshold: float | None = None,
        snr_threshold: float | None = None,
        min_snr: float | None = None,
        model_draw: int | None = None,
        cosmology: Any = None,
        seed: int | None = None,
        convention: Convention | None = None,
        on_invalid: OnInvalid | None = None,
        compas_cuts: bool | None = None,
    ) -> VtAnswer:
        """Each binary's sensitive volume, and the totals of a simulated catalogue.

            stars = {"model": "madau_dickinson", "gamma": 2.7, "kappa": 5.6, "z_peak": 1.9}
            binaries = {"mass_1_source": [30, 10], "mass_2_source": [25, 8], "delay_time_myr": [5000, 100]}
            answer = Emulator("gwtc4").sensitive_vt(binaries, formation=stars, mass_evolved=1e6, formation_rate=1.5e7)
            answer.expected_detections, answer.by_run.o4a.expected_detections

        Args:
            binaries: Source-frame masses and any spins, as for `predict`. A column `weight` says how many binaries each
                row stands for; by default one.
            evolution: A redshift model of the merger rate, relative to z = 0. By default the rate is constant.
            formation: In its place, a redshift model of the rate of star formation. The rows then need delay times.
            metallicity: Beside `formation`: the metallicities of the stars, and those that the simulation `sampled`.
            star_formation: In place of those two, a table of the rate in redshift and metallicity.
            mass_evolved: The mass of all the stars that the simulation stands for, in solar masses.
            formation_rate: The rate of star formation at z = 0, in solar masses per Gpc³ and year.
            merger_rate_at: Redshifts at which to give the merger rate.
            bins: The edges of cells by axis, such as {"redshift": [0, 0.5, 1]}, or a list of such grids.
            group_by: A column of labels, such as formation channels.
            n_observed: How many such mergers were detected. It adds `rate_estimate`, in Gpc⁻³ yr⁻¹ at z = 0.
            rate_prior: For that estimate: "jeffreys" or "uniform". By default it is uniform only with no detection.
            partial_sums: Give sums that add up over the parts of a table, in place of the totals.
            model: An observing run such as "o4a", or a sum such as "gwtc4" or "o3+o4a". By default, this object's own.
            far_threshold: The false-alarm rate below which a signal counts as detected: 0.01 to 10 per year.
            snr_threshold: The same for runs that are cut on network SNR: 8 to 12, or to 100 from asharp on.
            min_snr: Count only detections whose network SNR is above this, up to 100.
            model_draw: Use plausible version 1 to 32 of the observing-run model, in place of its best fit.
            cosmology: An astropy cosmology or its name, or {"H0": km/s/Mpc, "Om0": ...}. By default "Planck15".
            seed: It changes nothing here, as no draws are made.
            convention: Whose frames and units bare names such as mass_1 follow: "bilby", "pycbc" and others.
            on_invalid: "error" (the default), or "null" to give a bad row NaN and answer the rest.
            compas_cuts: COMPAS rows with Optimistic_CE or Immediate_RLOF>CE count as zero, unless this is False.

        Returns:
            `sensitive_vt` in Gpc³ yr and the fractional `model_error` for each row, the `total` with its errors, and
            whichever of `expected_detections`, `by_run`, `merger_rate`, `binned` and `by_group` apply.
        """
        parsed = VtOptions.parse(self._request(options_among(locals(), VtOptions)))
        return self.answer_vt(_table(binaries, parsed), parsed)

    @checks_option_names
    def efficiency(
        self,
        *,
        population: Any = None,
        hyperparameters: Any = None,
        population_models: Any = None,
        rate: Any = None,
        n_observed: int | None = None,
        rate_prior: RatePrior | None = None,
        bins: Any = None,
        mass_1_bins: Any = None,
        gradient: bool | None = None,
        method: Method | None = None,
        n_samples: int | None = None,
        model: str | None = None,
        far_threshold: float | None = None,
        snr_threshold: float | None = None,
        min_snr: float | None = None,
        model_draw: int | None = None,
        cosmology: Any = None,
        seed: int | None = None,
    ) -> AnyEfficiency:
        """The fraction ξ of a population's mergers that is detected, and its sensitive volume.

            answer = Emulator("o4b").efficiency(population="gwtc5_bbh", rate={"value": 30, "redshift": 0.2})
            answer.efficiency, answer.sensitive_vt, answer.expected_detections

        Args:
            population: A population's name, its parts, a mixture or a Density; or a list or table of those.
            hyperparameters: In its place, those of the black hole model of Callister, Essick & Holz (2024).
            population_models: The names of the models, if `population` is a flat table with gwpopulation's columns.
            rate: A `value` in Gpc⁻³ yr⁻¹ at a `redshift`. It adds `expected_detections`.
            n_observed: How many such mergers were detected. It adds `rate_estimate`, in Gpc⁻³ yr⁻¹ at z = 0.
            rate_prior: For that estimate: "jeffreys" or "uniform". By default it is uniform only with no detection.
            bins: The edges of cells by axis, such as {"redshift": [0, 0.5, 1]}, or a list of such grids.
            mass_1_bins: Edges in solar masses. It adds each bin's share of the mergers and of the detections.
            gradient: Add the derivative of ξ by each hyperparameter, and its error.
            method: How binaries are drawn: "importance" (the default), "direct" or "hybrid".
            n_samples: How many binaries to draw. By default 2¹³ for importance sampling.
            model: An observing run such as "o4a", or a sum such as "gwtc4" or "o3+o4a". By default, this object's own.
            far_threshold: The false-alarm rate below which a signal counts as detected: 0.01 to 10 per year.
            snr_threshold: The same for runs that are cut on network SNR: 8 to 12, or to 100 from asharp on.
            min_snr: Count only detections whose network SNR is above this, up to 100.
            model_draw: Use plausible version 1 to 32 of the observing-run model, in place of its best fit.
            cosmology: An astropy cosmology or its name, or {"H0": km/s/Mpc, "Om0": ...}. By default "Planck15".
            seed: The same seed gives the same answer. By default 0.

        Returns:
            `efficiency`, its sampling `error`, the fractional `model_error`, `sensitive_vt` in Gpc³ yr, and the
            `notes`. A sum of runs adds `by_run`. For a list of populations, each one's answer is in `results`.
        """
        options = options_among(locals(), EfficiencyRequest)
        return self.answer_efficiency(EfficiencyRequest.parse(self._request(options)))

    @checks_option_names
    def detections(
        self,
        *,
        population: Any = None,
        hyperparameters: Any = None,
        population_models: Any = None,
        n_detections: int | None = None,
        rate: Any = None,
        observe: bool | None = None,
        posterior_samples: int | None = None,
        error_scale: float | None = None,
        model: str | None = None,
        far_threshold: float | None = None,
        snr_threshold: float | None = None,
        min_snr: float | None = None,
        model_draw: int | None = None,
        cosmology: Any = None,
        seed: int | None = None,
        binaries: Any = None,
        evolution: Any = None,
        formation: Any = None,
        metallicity: Any = None,
        star_formation: Any = None,
        mass_evolved: float | None = None,
        formation_rate: float | None = None,
        group_by: str | None = None,
        convention: Convention | None = None,
        on_invalid: OnInvalid | None = None,
        compas_cuts: bool | None = None,
    ) -> AnyDetections:
        """A mock catalogue of detections, perhaps with SNRs and posterior samples.

            mock = Emulator("o5").detections(population="forecast_bbh", n_detections=150, posterior_samples=4000)
            mock.binaries.mass_1_source, mock.snr, mock.posteriors[0].mass_1_detector

        Do not add noise to the true values yourself: that biases a fit. Ask for `observe` or `posterior_samples`.

        Args:
            population: A population's name, its parts, a mixture or a Density; or a list or table of those.
            hyperparameters: In its place, those of the black hole model of Callister, Essick & Holz (2024).
            population_models: The names of the models, if `population` is a flat table with gwpopulation's columns.
            n_detections: How many to draw.
            rate: In its place, a `value` in Gpc⁻³ yr⁻¹ at a `redshift`, for a Poisson count.
            observe: Add each detection's `snr`, and noisy `observed` values of four of its parameters.
            posterior_samples: Also add `posteriors`, with this many samples each, for HierarchicalLikelihood.
            error_scale: Multiplies the measurement errors; from 0.001 to 10.
            model: An observing run such as "o4a", or a sum such as "gwtc4" or "o3+o4a". By default, this object's own.
            far_threshold: The false-alarm rate below which a signal counts as detected: 0.01 to 10 per year.
            snr_threshold: The same for runs that are cut on network SNR: 8 to 12, or to 100 from asharp on.
            min_snr: Count only detections whose network SNR is above this, up to 100.
            model_draw: Use plausible version 1 to 32 of the observing-run model, in place of its best fit.
            cosmology: An astropy cosmology or its name, or {"H0": km/s/Mpc, "Om0": ...}. By default "Planck15".
            seed: The same seed gives the same answer. By default 0.
            binaries: In place of a population, a table of simulated binaries, as for `sensitive_vt`. The options below
                go with it.
            evolution: A redshift model of the merger rate, relative to z = 0. By default the rate is constant.
            formation: In its place, a redshift model of the rate of star formation. The rows then need delay times.
            metallicity: Beside `formation`: the metallicities of the stars, and those that the simulation `sampled`.
            star_formation: In place of those two, a table of the rate in redshift and metallicity.
            mass_evolved: The mass of all the stars that the simulation stands for, in solar masses.
            formation_rate: The rate of star formation at z = 0, in solar masses per Gpc³ and year.
            group_by: A column of labels, such as formation channels.
            convention: Whose frames and units bare names such as mass_1 follow: "bilby", "pycbc" and others.
            on_invalid: "error" (the default), or "null" to give a bad row NaN and answer the rest.
            compas_cuts: COMPAS rows with Optimistic_CE or Immediate_RLOF>CE count as zero, unless this is False.

        Returns:
            The true parameters as `binaries`, and `n_detections`. A sum of runs adds each detection's `run`, and a
            table its `row`. For a list of populations, each one's answer is in `results`.
        """
        request = self._request(options_among(locals(), DetectionsRequest, CatalogueDetectionsOptions))
        if binaries is None:
            return self.answer_detections(DetectionsRequest.parse(request))
        parsed = CatalogueDetectionsOptions.parse(request)
        return self.answer_catalogue_detections(_table(binaries, parsed), parsed)

    @checks_option_names
    def injections(
        self,
        *,
        population: Any = None,
        hyperparameters: Any = None,
        population_models: Any = None,
        broad_share: float | None = None,
        angles: bool | None = None,
        n_samples: int | None = None,
        method: Method | None = None,
        model: str | None = None,
        far_threshold: float | None = None,
        snr_threshold: float | None = None,
        min_snr: float | None = None,
        model_draw: int | None = None,
        cosmology: Any = None,
        seed: int | None = None,
    ) -> Injections:
        """Weighted draws that stand in for the LVK's found injections.

            draws = Emulator("gwtc4").injections()
            draws.write("injections.h5", layout="lvk_gwtc4")

        Args:
            population: What the draws are concentrated on: any population, or a list, such as some hyperposterior
                samples. By default "broad_bbh", with masses of 2 to 300 solar and all spins. "broad" goes down to 1.
            hyperparameters: In its place, those of the black hole model of Callister, Essick & Holz (2024).
            population_models: The names of the models, if `population` is a flat table with gwpopulation's columns.
            broad_share: The share of the draws that is spread over the model's whole domain, so that a fit can wander.
                By default 0.1.
            angles: Add sky position and orientation, for dark sirens.
            n_samples: How many to draw; by default 2¹⁷. Those that cannot be detected are left out of the rows.
            method: How binaries are drawn: "importance" (the default), "direct" or "hybrid".
            model: An observing run such as "o4a", or a sum such as "gwtc4" or "o3+o4a". By default, this object's own.
            far_threshold: The false-alarm rate below which a signal counts as detected: 0.01 to 10 per year.
            snr_threshold: The same for runs that are cut on network SNR: 8 to 12, or to 100 from asharp on.
            min_snr: Count only detections whose network SNR is above this, up to 100.
            model_draw: Use plausible version 1 to 32 of the observing-run model, in place of its best fit.
            cosmology: An astropy cosmology or its name, or {"H0": km/s/Mpc, "Om0": ...}. By default "Planck15".
            seed: The same seed gives the same answer. By default 0.

        Returns:
            The draws as `binaries`, their `prior` density in `variables`, and `analysis_time` in years. It has the
            methods `efficiency` and `write`, and is a `selection` for HierarchicalLikelihood.
        """
        options = options_among(locals(), InjectionsRequest)
        return Injections(self.answer_injections(InjectionsRequest.parse(self._request(options))))

    def _request(self, options: dict[str, Any]) -> dict[str, Any]:
        return {"model": self.model} | {name: as_given(value) for name, value in options.items() if value is not None}

    @abstractmethod
    def models(self) -> list[Answer]:
        """The card of every observing-run model and named sum. See `card`."""

    @abstractmethod
    def card(self, name: str | None = None) -> Answer:
        """What one observing-run model is, where it holds, and what to cite for it.

        Args:
            name: A run such as "o4a", or a sum such as "gwtc4". By default, this object's own.

        Returns:
            Its `run`, `threshold`, `observing_time_yr`, `domain`, `accuracy`, `cite`, `version` and `sha256`.
        """

    @abstractmethod
    def answer_pdet(self, columns: Columns, options: PdetOptions) -> PdetAnswer:
        """`evaluate`, for the `columns` of a table and validated `options`."""

    @abstractmethod
    def answer_vt(self, columns: Columns, options: VtOptions) -> VtAnswer:
        """`sensitive_vt`, for the `columns` of a table and validated `options`."""

    @abstractmethod
    def answer_efficiency(self, request: EfficiencyRequest) -> AnyEfficiency:
        """`efficiency`, for a validated `request`."""

    @abstractmethod
    def answer_detections(self, request: DetectionsRequest) -> AnyDetections:
        """`detections`, for a validated `request` that has a population."""

    @abstractmethod
    def answer_catalogue_detections(self, columns: Columns, options: CatalogueDetectionsOptions) -> DetectionsAnswer:
        """`detections`, for the `columns` of a table and validated `options`."""

    @abstractmethod
    def answer_injections(self, request: InjectionsRequest) -> InjectionsAnswer:
        """`injections`, for a validated `request`."""


def _table(binaries: Any, options: VtOptions) -> Columns:
    return as_columns(binaries, lenient=options.on_invalid == "null", group_by=options.group_by)
