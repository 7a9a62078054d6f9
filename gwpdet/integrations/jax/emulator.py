"""A model's own ONNX file, features and samplers, run by JAX."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gwpdet.answers import Answer, note, warn_of
from gwpdet.arrays import Array
from gwpdet.binaries.fields import Convention
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.emulator import Emulator
from gwpdet.errors import InvalidInputError
from gwpdet.integrations.jax.averaging import averaged_by_run
from gwpdet.integrations.jax.graph import JAX
from gwpdet.integrations.jax.inputs import as_cosmology, as_population, binaries_and_marks, flat_columns, is_traced
from gwpdet.network.observation import Observation
from gwpdet.network.store import ModelStore
from gwpdet.options import checks_option_names, options_among
from gwpdet.populations.density import Density
from gwpdet.populations.points import SCRAMBLES, sobol_blocks
from gwpdet.populations.protocol import Stated
from gwpdet.populations.redshift import USUAL_END
from gwpdet.populations.reference import FIDUCIAL
from gwpdet.results import AnyEfficiency, VtAnswer
from gwpdet.reweighting.injections import Reweighted
from gwpdet.reweighting.resolution import effective_count
from gwpdet.schema import as_given, descendants
from gwpdet.selection.assumed_end import LARGEST_SHARE_PAST_THE_END, missing_end, require_an_end_that_does_not_matter
from gwpdet.selection.by_shell import by_shell, share_where, unsearched_shares
from gwpdet.selection.cautions import FEW_SAMPLES
from gwpdet.selection.estimate import estimate
from gwpdet.selection.history import History
from gwpdet.selection.requests import EfficiencyRequest, OnInvalid, RatePrior, VtOptions
from gwpdet.selection.sampling import Method, Sampler
from gwpdet.selection.source_rows import source_rows
from gwpdet.selection.template_bank import LARGEST_UNSEARCHED_SHARE

_OF_TOTALS = ("mass_evolved", "merger_rate_at", "bins", "group_by", "n_observed")
_UNADAPTED_SAMPLES = 2**16
_TRIAL_SAMPLES = 2**12
_UNADAPTED = note(
    "draws_not_adapted",
    "Draws cannot adapt to a Density that is traced, so ξ is slow and less precise. For a fit, use `injections()`.",
)


class JaxEmulator:
    """P(θ), VT and ξ(Λ) as functions that `jit`, `vmap` and `grad` accept.

        emulator = JaxEmulator("gwtc4")
        jax.grad(lambda z: emulator.predict({"mass_1_source": 30, "mass_2_source": 25, "redshift": z}).sum())(0.4)

    Names and plain numbers are checked as `Emulator` checks them. A traced number cannot raise an error, so an
    impossible one gives NaN. JAX works in float32 unless you call `jax.config.update("jax_enable_x64", True)` first.

    Args:
        model: An observing run such as "o4a", or a sum such as "gwtc4".
        model_store: A folder of your own models. By default, the one that GWPDET_MODEL_STORE names.
        far_threshold: The false-alarm rate below which a signal counts as detected: 0.01 to 10 per year.
        snr_threshold: The same for runs that are cut on network SNR: 8 to 12, or to 100 from asharp on.
        min_snr: Count only detections whose network SNR is above this, up to 100.
        model_draw: Use plausible version 1 to 32 of the observing-run model, in place of its best fit.
        cosmology: An astropy cosmology or its name, or {"H0": km/s/Mpc, "Om0": ...}. By default "Planck15".
        seed: The same seed gives the same answer. By default 0.
        method: How binaries are drawn: "importance" (the default), "direct" or "hybrid".
        n_samples: How many binaries to draw. By default 2¹³ for importance sampling.
        for_answer: Any other options of `Emulator.efficiency`, such as `rate`. Only `answer` uses them.
    """

    def __init__(
        self,
        model: str = "o3",
        *,
        model_store: Path | str | ModelStore | None = None,
        far_threshold: float | None = None,
        snr_threshold: float | None = None,
        min_snr: float | None = None,
        model_draw: int | None = None,
        cosmology: Any = None,
        seed: int | None = None,
        method: Method | None = None,
        n_samples: int | None = None,
        **for_answer: Any,
    ) -> None:
        options = options_among(locals(), EfficiencyRequest) | for_answer
        del options["model"]
        self._settings = EfficiencyRequest.parse(as_given({"hyperparameters": FIDUCIAL, "model": model, **options}))
        self._emulator, self._options = Emulator(model, model_store=model_store), options
        self._model = self._settings.observation(self._emulator.store)
        warn_of(self._model.notes)
        self.cosmology = cosmology_for(self._settings.cosmology)
        self.observing_time_yr = self._model.observing_time_yr
        self.runs = [run.name for run in self._model.runs]
        self.has_forecast = self._model.has_forecast
        self._samplers = {
            runs: Sampler.for_model(runs, self.cosmology, self._settings.method) for runs in self._model.alike_in_reach
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), self._emulator.model, model_store=self._emulator.store, **self._options), ()

    def predict(
        self, binaries: Mapping[str, Array], *, cosmology: Any = None, convention: Convention | None = None
    ) -> Array:
        """P(det | θ), averaged over the angles that are left out.

        Args:
            binaries: Columns, as for `Emulator.predict`. They may be traced, and broadcast to any shape.
            cosmology: By default, this object's own. Its numbers, such as H0 in km/s/Mpc, may be traced.
            convention: Whose frames and units bare names such as mass_1 follow.

        Returns:
            An array of that shape, with NaN for an impossible binary, or one below the searches' lightest template.
        """
        universe, is_a_universe = as_cosmology(cosmology, self.cosmology)
        table, possible, absent = binaries_and_marks(binaries, universe, convention)
        seen: Array = 0.0
        for family in self._model.families:
            seen += family.observing_time_yr * family.mean_over_runs(averaged_by_run(family, table))
        for is_too_light in self._model.unsearched(table) or ():
            seen = jnp.where(is_too_light, jnp.nan, seen)
        probability = (seen / self.observing_time_yr).reshape(possible.shape)
        return jnp.where(possible & is_a_universe, jnp.where(absent, 0.0, probability), jnp.nan)

    @checks_option_names
    def sensitive_vt(
        self,
        binaries: Mapping[str, Array],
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
        """Each binary's sensitive volume, in Gpc³ yr. The options are those of `Emulator.sensitive_vt`.

        Args:
            binaries: Source-frame masses in solar masses, and any spins and delay times. They may be traced.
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
            cosmology: By default, this object's own. It is the one option whose numbers may be traced.
            seed: It changes nothing here, as no draws are made.
            convention: Whose frames and units bare names such as mass_1 follow: "bilby", "pycbc" and others.
            on_invalid: "error" (the default), or "null" to give a bad row NaN and answer the rest.
            compas_cuts: COMPAS rows with Optimistic_CE or Immediate_RLOF>CE count as zero, unless this is False.

        Returns:
            `sensitive_vt` alone if anything is traced, and the options for totals are then refused. Otherwise, the
            whole answer of `Emulator.sensitive_vt`.
        """
        given = options_among(locals(), VtOptions)
        own = {name: value for name, value in self._options.items() if name in VtOptions.model_fields}
        options: dict[str, Any] = {"model": self._emulator.model} | own | given
        universe, is_a_universe = as_cosmology(options.get("cosmology"), self.cosmology)
        if universe.xp is np and not is_traced(dict(binaries)):
            return self._emulator.sensitive_vt(binaries, **options)
        options = as_given(
            {name: value for name, value in options.items() if name != "cosmology" and value is not None}
        )
        if traced := [name for name, value in options.items() if is_traced(value)]:
            raise InvalidInputError("cannot be traced; only the binaries and the cosmology can", field=traced[0])
        settings, (columns, shape) = VtOptions.parse(options), flat_columns(binaries)
        if totals := [name for name in _OF_TOTALS if getattr(settings, name) is not None]:
            raise InvalidInputError("gives totals, which cannot be traced; sum sensitive_vt yourself", field=totals[0])
        observation = settings.observation(self._emulator.store)
        history = History(observation, settings, universe)
        rows, births, *_ = source_rows(observation, columns, settings, history)
        rows.raise_faults()
        warn_of([*observation.notes, *rows.names_notes])
        volume: Array = 0.0
        for family in observation.families:
            shells = by_shell(jnp, family, rows.binaries, births, history, universe, partial(averaged_by_run, family))
            detections: Array = sum(shells.detections)
            volume += detections.sum(axis=1)
            if (unsearched := unsearched_shares(jnp, family, rows.binaries, shells)) is not None:
                volume = jnp.where(unsearched.max(axis=0) > LARGEST_UNSEARCHED_SHARE, jnp.nan, volume)
            if history.evolves_without_end and family.has_forecast:
                beyond = share_where(jnp, detections, shells.middle_redshifts(jnp) > USUAL_END)
                volume = jnp.where(beyond > LARGEST_SHARE_PAST_THE_END, jnp.nan, volume)
        volume = jnp.where(rows.wanted, volume, jnp.nan if rows.absent is None else jnp.where(rows.absent, 0, jnp.nan))
        return VtAnswer(sensitive_vt=jnp.where(~rows.masked & is_a_universe, volume, jnp.nan).reshape(shape))

    def efficiency(self, hyperparameters: Any = None, *, population: Any = None, cosmology: Any = None) -> Array:
        """ξ(Λ), from the same points at every call, so that it is smooth. It is NaN where a number is impossible.

        Args:
            hyperparameters: Those of the black hole model of Callister, Essick & Holz (2024). They may be traced.
            population: In their place, any one population. Its numbers may be traced.
            cosmology: By default, this object's own. Its numbers, such as H0 in km/s/Mpc, may be traced.
        """
        return self._model.mean_over_runs(
            list(self.by_run(hyperparameters, population=population, cosmology=cosmology).values())
        )

    def by_run(self, hyperparameters: Any = None, *, population: Any = None, cosmology: Any = None) -> dict[str, Array]:
        """Each run's ξ(Λ), by its name.

        Args:
            hyperparameters: Those of the black hole model of Callister, Essick & Holz (2024). They may be traced.
            population: In their place, any one population. Its numbers may be traced.
            cosmology: By default, this object's own. Its numbers, such as H0 in km/s/Mpc, may be traced.
        """
        stated, possible = as_population(hyperparameters, population)
        universe, is_a_universe = as_cosmology(cosmology, self.cosmology)
        means = jnp.where(possible & is_a_universe, self._terms(stated, universe).mean(axis=(1, 2, 3)), jnp.nan)
        return {run.name: mean for run, mean in zip(self._model.runs, means, strict=True)}

    def _terms(self, stated: Stated, cosmology: Cosmology) -> Array:
        """weight × P, by run, part of a mixture, scramble and point. It is NaN where `Emulator` would refuse."""
        by_run: dict[Observation, Array] = {}
        for model, sampler in self._samplers.items():
            if model.has_forecast:
                self._require_a_chosen_end(model, sampler, stated)
            by_run |= dict(zip(model.runs, self._terms_in(model, sampler, stated, cosmology), strict=True))
        return jnp.stack([by_run[run] for run in self._model.runs])

    def _require_a_chosen_end(self, forecast: Observation, sampler: Sampler, stated: Any) -> None:
        if isinstance(stated, Density) or not any(part.redshift.end_is_assumed for _, part in stated.components()):
            return
        if is_traced(as_given(stated)):
            raise missing_end(f"{forecast.name} may see past its usual end", "population")
        for _, part in stated.build(np, self.cosmology).parts:
            if part.end_is_assumed:
                trial = estimate(forecast, sampler, part, self._settings.seed, _TRIAL_SAMPLES)
                require_an_end_that_does_not_matter(trial.beyond / trial.total, part.z_max, forecast.name, "population")

    def _terms_in(self, model: Observation, sampler: Sampler, stated: Stated, cosmology: Cosmology) -> Array:
        """The same, for runs that are alike in reach."""
        population, count = stated.build(jnp, cosmology), self._settings.samples
        if population.needs_adaptation:
            try:
                with jax.ensure_compile_time_eval():
                    untraced = stated.build(np, cosmology if cosmology.xp is np else self.cosmology)
                    sampler = sampler.adapted_to(untraced, model, self._settings.seed)
            except jax.errors.JAXTypeError:  # its parameters are traced, or something else that its function uses
                warn_of([_UNADAPTED])
                count = count if self._settings.n_samples else max(count, _UNADAPTED_SAMPLES)
        blocks = [points for points, _ in sobol_blocks(self._settings.seed, count)]
        u = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        binaries, weight = sampler.draw(population, u if sampler.maps else jax.tree.map(jnp.asarray, u))
        terms = weight * model.by_run(sampler.graph, binaries, JAX)[:, 0]
        is_refused = jnp.zeros(len(terms), bool)
        if unsearched := model.unsearched(binaries):
            is_refused |= (terms * jnp.stack(unsearched)).sum(axis=1) > LARGEST_UNSEARCHED_SHARE * terms.sum(axis=1)
        if population.needs_adaptation and not self._settings.n_samples:
            is_refused |= effective_count(jnp, terms.sum(axis=0)) < FEW_SAMPLES
        terms = jnp.where(is_refused[:, None], jnp.nan, terms)
        return terms.reshape(len(terms), -1, SCRAMBLES, count // SCRAMBLES)

    @checks_option_names
    def answer(
        self,
        hyperparameters: Any = None,
        *,
        population: Any = None,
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
        """The whole answer of `Emulator.efficiency`, with `model_error`, `by_run` and the notes. It cannot be traced.

        Args:
            hyperparameters: Those of the black hole model of Callister, Essick & Holz (2024).
            population: In their place, any population, or a list of them.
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
            cosmology: By default, this object's own, as are the other options.
            seed: The same seed gives the same answer. By default 0.
        """
        given = options_among(locals(), EfficiencyRequest)
        return self._emulator.efficiency(**self._options | given)

    def estimate(self, population: Stated, cosmology: Cosmology) -> Reweighted:
        """ξ of a validated `population` in a tabulated `cosmology`, its effective sample size, and its variance.

        The variance is from the scatter of the scrambles, and is far less than the effective number implies.
        """
        terms = self._model.mean_over_runs(self._terms(population, cosmology))
        efficiency = jnp.mean(terms)
        effective = terms.size / jnp.mean((terms / efficiency) ** 2)
        return Reweighted(efficiency, jnp.var(terms.mean(axis=(0, 2)), ddof=1) / SCRAMBLES, effective)


def _flattened(answer: Answer) -> tuple[list[Any], tuple[str, ...]]:
    return list(answer.values()), tuple(answer)


def _rebuilt(kind: type[Answer], keys: tuple[str, ...], values: Any) -> Answer:
    return kind(zip(keys, values, strict=True))


for _kind in (Answer, *descendants(Answer)):
    jax.tree_util.register_pytree_node(_kind, _flattened, partial(_rebuilt, _kind))
