"""A model's own ONNX file, features and samplers, run by JAX."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from gwpdet.answers import Answer, note, warn_of
from gwpdet.arrays import Array
from gwpdet.binaries.fields import Convention
from gwpdet.catalogues.history import History
from gwpdet.catalogues.shells import by_shell, share_where, unsearched_shares
from gwpdet.catalogues.source_rows import source_rows
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.emulator import Emulator
from gwpdet.errors import InvalidInputError
from gwpdet.injections.resolution import effective_count
from gwpdet.injections.reweighting import Reweighted
from gwpdet.integrations.jax.averaging import averaged_by_run
from gwpdet.integrations.jax.graph import JAX
from gwpdet.integrations.jax.inputs import as_cosmology, as_population, binaries_and_marks, flat_columns, is_traced
from gwpdet.network.observation import Observation
from gwpdet.network.store import ModelStore
from gwpdet.option_types import JaxAnswerKeywords, JaxEmulatorKeywords, VtKeywords
from gwpdet.options import takes_options, without_none
from gwpdet.populations.density import Density
from gwpdet.populations.drawing.points import SCRAMBLES, sobol_blocks
from gwpdet.populations.protocol import Stated
from gwpdet.populations.redshift import USUAL_END
from gwpdet.populations.reference import FIDUCIAL
from gwpdet.requests import OF_A_POPULATION, EfficiencyRequest, VtOptions
from gwpdet.results import AnyEfficiency, VtAnswer
from gwpdet.schema import as_given, descendants
from gwpdet.selection.assumed_end import LARGEST_SHARE_PAST_THE_END, missing_end, require_an_end_that_does_not_matter
from gwpdet.selection.cautions import FEW_SAMPLES
from gwpdet.selection.estimate import estimate
from gwpdet.selection.sampling import Sampler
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
    """

    @takes_options(EfficiencyRequest, without=OF_A_POPULATION)
    def __init__(
        self,
        model: str = "o3",
        *,
        model_store: Path | str | ModelStore | None = None,
        **keywords: Unpack[JaxEmulatorKeywords],
    ) -> None:
        """Open a model. Only `answer` uses the options that add to an answer, such as `rate` and `bins`.

        Args:
            model: An observing run such as "o4a", or a sum such as "gwtc4".
            model_store: A folder of your own models. By default, the one that GWPDET_MODEL_STORE names.
        """
        options = without_none(keywords)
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

    @takes_options(VtOptions)
    def sensitive_vt(self, binaries: Mapping[str, Array], **keywords: Unpack[VtKeywords]) -> VtAnswer:
        """Each binary's sensitive volume, in Gpc³ yr. Options that are left out are this object's own.

        Args:
            binaries: Source-frame masses in solar masses, and any spins and delay times. They may be traced, and so may
                the numbers of the `cosmology`, but no other option.

        Returns:
            `sensitive_vt` alone if anything is traced, and the options for totals are then refused. Otherwise, the
            whole answer of `Emulator.sensitive_vt`.
        """
        given = without_none(keywords)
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

    @takes_options(EfficiencyRequest)
    def answer(self, hyperparameters: Any = None, **options: Unpack[JaxAnswerKeywords]) -> AnyEfficiency:
        """The whole answer of `Emulator.efficiency`, with `model_error`, `by_run` and the notes. It cannot be traced.

        Options that are left out are this object's own.

        Args:
            hyperparameters: In place of a `population`, those of the model of Callister, Essick & Holz (2024).
        """
        given = without_none({"hyperparameters": hyperparameters, **options})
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
