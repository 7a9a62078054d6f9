"""`JaxEmulator`, which runs a model's own ONNX graphs, features and samplers in JAX."""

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
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.emulator import Emulator
from gwpdet.injections.resolution import effective_count
from gwpdet.injections.reweighting import Reweighted
from gwpdet.integrations.jax.averaging import averaged_by_run
from gwpdet.integrations.jax.graph import JAX
from gwpdet.integrations.jax.inputs import as_cosmology, as_population, binaries_and_marks, is_traced
from gwpdet.integrations.jax.volumes import traced_sensitive_vt
from gwpdet.network.observation import Observation
from gwpdet.network.store import ModelStore
from gwpdet.option_types import JaxAnswerKeywords, JaxEmulatorKeywords, VtKeywords
from gwpdet.options import takes_options, without_none
from gwpdet.populations.density import Density
from gwpdet.populations.drawing.points import SCRAMBLES, sobol_blocks
from gwpdet.populations.protocol import StatedPopulation
from gwpdet.populations.reference import FIDUCIAL
from gwpdet.requests import POPULATION_OPTIONS, EfficiencyRequest, VtOptions
from gwpdet.results import AnyEfficiency, VtAnswer
from gwpdet.schema import as_user_gave, descendants
from gwpdet.selection.assumed_end import missing_end_error, require_an_end_that_does_not_matter
from gwpdet.selection.cautions import FEW_SAMPLES
from gwpdet.selection.estimate import estimate
from gwpdet.selection.sampling import Sampler
from gwpdet.selection.template_bank import LARGEST_UNSEARCHED_SHARE

_SAMPLES_WITHOUT_ADAPTATION = 2**16  # by default, a Density that the draws cannot adapt to gets at least this many
_SAMPLES_TO_CHECK_THE_END = 2**12  # for the rough share of detections that lie past a population's assumed end
_NOT_ADAPTED_NOTE = note(
    "draws_not_adapted",
    "Draws cannot adapt to a Density that is traced, so ξ is slow and less precise. For a fit, use `injections()`.",
)


class JaxEmulator:
    """P(θ), VT and ξ(Λ) as functions that `jit`, `vmap` and `grad` accept.

        emulator = JaxEmulator("gwtc4")
        jax.grad(lambda z: emulator.predict({"mass_1_source": 30, "mass_2_source": 25, "redshift": z}).sum())(0.4)

    Names and plain numbers are checked as `Emulator` checks them. A traced number cannot raise an error, so an
    impossible one gives NaN. JAX works in float32 unless you call `jax.config.update("jax_enable_x64", True)` first.

    Attributes:
        cosmology: The tabulated cosmology that a method uses if it is given none.
        observing_time_yr: The calendar time of all the runs, in years.
        runs: The names of the single runs.
        has_forecast: Whether some run is a forecast, which rests on no real injection.
    """

    @takes_options(EfficiencyRequest, without=POPULATION_OPTIONS)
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
            model_store: A folder of your own models. By default, it is the one that GWPDET_MODEL_STORE names.
        """
        self._options = without_none(keywords)
        # The options are validated as part of a request, which needs a population. Any one serves.
        request = {"hyperparameters": FIDUCIAL, "model": model, **self._options}
        self._settings = EfficiencyRequest.parse(as_user_gave(request))
        self._emulator = Emulator(model, model_store=model_store)
        self._observation = self._settings.observation(self._emulator.store)
        warn_of(self._observation.notes)

        self.cosmology = cosmology_for(self._settings.cosmology)
        self.observing_time_yr = self._observation.observing_time_yr
        self.runs = [run.name for run in self._observation.runs]
        self.has_forecast = self._observation.has_forecast
        self._samplers = {
            alike_runs: Sampler.for_model(alike_runs, self.cosmology, self._settings.method)
            for alike_runs in self._observation.alike_in_reach
        }

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the arguments, so that a copy opens the model again."""
        reopen = partial(type(self), self._emulator.model, model_store=self._emulator.store, **self._options)
        return reopen, ()

    def predict(
        self, binaries: Mapping[str, Array], *, cosmology: Any = None, convention: Convention | None = None
    ) -> Array:
        """Return P(det | θ) for each binary, averaged over the angles that are left out.

        Args:
            binaries: Columns, as `Emulator.predict` takes them. They may be traced, and broadcast to any shape.
            cosmology: By default, this object's own. Its numbers, such as H0 in km/s/Mpc, may be traced.
            convention: Whose frames and units bare names such as mass_1 follow.

        Returns:
            An array of that shape, with NaN for an impossible binary, or one below the searches' lightest template.
        """
        cosmology_tables, cosmology_is_valid = as_cosmology(cosmology, self.cosmology)
        flat_binaries, is_possible, is_no_merger = binaries_and_marks(binaries, cosmology_tables, convention)

        detectable_time_yr: Array = 0.0
        for family in self._observation.families:
            family_probability = family.mean_over_runs(averaged_by_run(family, flat_binaries))
            detectable_time_yr += family.observing_time_yr * family_probability
        probability = detectable_time_yr / self.observing_time_yr

        for is_too_light in self._observation.unsearched(flat_binaries) or ():
            probability = jnp.where(is_too_light, jnp.nan, probability)
        probability = jnp.where(is_no_merger, 0.0, probability.reshape(is_possible.shape))
        return jnp.where(is_possible & cosmology_is_valid, probability, jnp.nan)

    @takes_options(VtOptions)
    def sensitive_vt(self, binaries: Mapping[str, Array], **keywords: Unpack[VtKeywords]) -> VtAnswer:
        """Return each binary's sensitive volume, in Gpc³ yr. Options that are left out are this object's own.

        Args:
            binaries: Source-frame masses in solar masses, and any spins and delay times. They may be traced, and so may
                the numbers of the `cosmology`, but no other option.

        Returns:
            `sensitive_vt` alone if anything is traced, and the options for totals are then refused. Otherwise, the
            whole answer of `Emulator.sensitive_vt`.
        """
        options: dict[str, Any] = {"model": self._emulator.model}
        options |= {name: value for name, value in self._options.items() if name in VtOptions.model_fields}
        options |= without_none(keywords)

        cosmology_tables, cosmology_is_valid = as_cosmology(options.get("cosmology"), self.cosmology)
        if cosmology_tables.xp is np and not is_traced(dict(binaries)):
            return self._emulator.sensitive_vt(binaries, **options)
        volume = traced_sensitive_vt(self._emulator.store, binaries, cosmology_tables, options)
        return VtAnswer(sensitive_vt=jnp.where(cosmology_is_valid, volume, jnp.nan))

    def efficiency(self, hyperparameters: Any = None, *, population: Any = None, cosmology: Any = None) -> Array:
        """Return ξ(Λ), the share of a population's mergers that is detected. It is NaN if a number is impossible.

        Every call uses the same quasi-random points, so ξ is a smooth function of the population's numbers.

        Args:
            hyperparameters: Those of the black hole model of Callister, Essick & Holz (2024). They may be traced.
            population: Any one population, in place of `hyperparameters`. Its numbers may be traced.
            cosmology: By default, this object's own. Its numbers, such as H0 in km/s/Mpc, may be traced.
        """
        by_run = self.by_run(hyperparameters, population=population, cosmology=cosmology)
        return self._observation.mean_over_runs(list(by_run.values()))

    def by_run(self, hyperparameters: Any = None, *, population: Any = None, cosmology: Any = None) -> dict[str, Array]:
        """Return each run's ξ(Λ), by the run's name.

        Args:
            hyperparameters: Those of the black hole model of Callister, Essick & Holz (2024). They may be traced.
            population: Any one population, in place of `hyperparameters`. Its numbers may be traced.
            cosmology: By default, this object's own. Its numbers, such as H0 in km/s/Mpc, may be traced.
        """
        validated_population, population_is_valid = as_population(hyperparameters, population)
        cosmology_tables, cosmology_is_valid = as_cosmology(cosmology, self.cosmology)
        efficiencies = self._terms(validated_population, cosmology_tables).mean(axis=(1, 2, 3))
        efficiencies = jnp.where(population_is_valid & cosmology_is_valid, efficiencies, jnp.nan)
        return {run.name: efficiency for run, efficiency in zip(self._observation.runs, efficiencies, strict=True)}

    @takes_options(EfficiencyRequest)
    def answer(self, hyperparameters: Any = None, **options: Unpack[JaxAnswerKeywords]) -> AnyEfficiency:
        """Return the whole answer of `Emulator.efficiency`, with `model_error`, `by_run` and the notes.

        It cannot be traced. Options that are left out are this object's own.

        Args:
            hyperparameters: In place of a `population`, those of the model of Callister, Essick & Holz (2024).
        """
        arguments = self._options | without_none({"hyperparameters": hyperparameters, **options})
        return self._emulator.efficiency(**arguments)

    def estimate(self, population: StatedPopulation, cosmology: Cosmology) -> Reweighted:
        """Return ξ with its variance and its effective number of samples, as `HierarchicalLikelihood` needs them.

        The variance is from the scatter between independent scrambles of the Sobol points. It is far less than the
        effective number of samples would imply for random points.

        Args:
            population: A population that `as_population` has validated.
            cosmology: A cosmology that `as_cosmology` has tabulated.
        """
        terms = self._observation.mean_over_runs(self._terms(population, cosmology))
        efficiency = jnp.mean(terms)
        efficiency_by_scramble = terms.mean(axis=(0, 2))
        variance = jnp.var(efficiency_by_scramble, ddof=1) / SCRAMBLES
        effective_samples = terms.size / jnp.mean((terms / efficiency) ** 2)
        return Reweighted(efficiency, variance, effective_samples)

    def _terms(self, population: StatedPopulation, cosmology: Cosmology) -> Array:
        """Return weight × P for each drawn binary, whose mean is ξ. It is NaN in a run that `Emulator` would refuse.

        Its shape is (runs, parts of a mixture, scrambles, points).
        """
        terms_by_run: dict[Observation, Array] = {}
        for alike_runs, sampler in self._samplers.items():
            if alike_runs.has_forecast:
                self._check_assumed_end(alike_runs, sampler, population)
            terms = self._terms_for_alike_runs(alike_runs, sampler, population, cosmology)
            terms_by_run.update(zip(alike_runs.runs, terms, strict=True))
        return jnp.stack([terms_by_run[run] for run in self._observation.runs])

    def _check_assumed_end(self, forecast: Observation, sampler: Sampler, population: Any) -> None:
        """Raise an error if the user gave the population no z_max, and the one assumed may matter in a forecast."""
        if isinstance(population, Density):
            return  # its bounds give its end
        if not any(component.redshift.end_is_assumed for _, component in population.components()):
            return
        if is_traced(as_user_gave(population)):  # then the trial below could raise no error
            raise missing_end_error(f"{forecast.name} may see past its usual end", "population")
        for _, part in population.build(np, self.cosmology).parts:
            if part.end_is_assumed:
                trial = estimate(forecast, sampler, part, self._settings.seed, _SAMPLES_TO_CHECK_THE_END)
                require_an_end_that_does_not_matter(trial.beyond / trial.total, part.z_max, forecast.name, "population")

    def _terms_for_alike_runs(
        self, alike_runs: Observation, sampler: Sampler, population: StatedPopulation, cosmology: Cosmology
    ) -> Array:
        """Return what `_terms` does, for runs that see about equally far and so share one set of draws."""
        distribution = population.build(jnp, cosmology)
        sample_count = self._settings.samples
        if distribution.needs_adaptation:
            sampler, sample_count = self._adapt(sampler, alike_runs, population, cosmology)

        u = _uniform_points(self._settings.seed, sample_count)
        if not sampler.maps:  # an adapted sampler first maps the points, which it does in NumPy
            u = jax.tree.map(jnp.asarray, u)
        binaries, weight = sampler.draw(distribution, u)
        terms = weight * alike_runs.by_run(sampler.graph, binaries, JAX)[:, 0]

        run_count = len(terms)
        is_refused = jnp.zeros(run_count, bool)
        is_below_the_bank = alike_runs.unsearched(binaries)
        if is_below_the_bank is not None:
            detected_below_the_bank = (terms * jnp.stack(is_below_the_bank)).sum(axis=1)
            is_refused |= detected_below_the_bank > LARGEST_UNSEARCHED_SHARE * terms.sum(axis=1)
        if distribution.needs_adaptation and not self._settings.n_samples:
            is_refused |= effective_count(jnp, terms.sum(axis=0)) < FEW_SAMPLES
        terms = jnp.where(is_refused[:, None], jnp.nan, terms)
        return terms.reshape(run_count, -1, SCRAMBLES, sample_count // SCRAMBLES)

    def _adapt(
        self, sampler: Sampler, alike_runs: Observation, population: StatedPopulation, cosmology: Cosmology
    ) -> tuple[Sampler, int]:
        """Return a sampler that is adapted to a Density, and the number of points to draw.

        Adapting needs plain numbers. If the Density is traced, the sampler stays as it is, and more points make up for
        that unless the user has chosen their number.
        """
        untraced_cosmology = cosmology if cosmology.xp is np else self.cosmology
        try:
            with jax.ensure_compile_time_eval():
                distribution = population.build(np, untraced_cosmology)
                return sampler.adapted_to(distribution, alike_runs, self._settings.seed), self._settings.samples
        except jax.errors.JAXTypeError:  # its parameters are traced, or something else that its function uses is
            warn_of([_NOT_ADAPTED_NOTE])
        if self._settings.n_samples:
            return sampler, self._settings.samples
        return sampler, max(self._settings.samples, _SAMPLES_WITHOUT_ADAPTATION)


def _uniform_points(seed: int, count: int) -> dict[str, Array]:
    """Return the Sobol points that `Emulator` takes block by block, joined into one array for each variable."""
    blocks = [points for points, _ in sobol_blocks(seed, count)]
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def _flatten_answer(answer: Answer) -> tuple[list[Any], tuple[str, ...]]:
    """Split an answer into its values, which JAX may trace, and its keys, which are fixed."""
    return list(answer.values()), tuple(answer)


def _unflatten_answer(answer_type: type[Answer], keys: tuple[str, ...], values: Any) -> Answer:
    """Put an answer together again from what `_flatten_answer` returns."""
    return answer_type(zip(keys, values, strict=True))


# This lets a function under `jit`, `vmap` or `grad` return any kind of answer.
for _answer_type in (Answer, *descendants(Answer)):
    jax.tree_util.register_pytree_node(_answer_type, _flatten_answer, partial(_unflatten_answer, _answer_type))
