"""A model's own ONNX file, features and samplers, run by JAX."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gwpdet.answers import Answer
from gwpdet.arrays import Array
from gwpdet.binaries.table import ANGLES, TILTS, Binaries
from gwpdet.cosmology import cosmology_for
from gwpdet.emulator import Emulator
from gwpdet.integrations.jax.graph import JAX
from gwpdet.integrations.jax.inputs import as_binaries, as_population
from gwpdet.interface import warn_of
from gwpdet.network.averaging import TILT_ORDERS, graph_and_rule, tilt_tier
from gwpdet.network.observation import Observation
from gwpdet.populations.population import Population
from gwpdet.populations.reference import FIDUCIAL
from gwpdet.selection.points import sobol_blocks
from gwpdet.selection.requests import EfficiencyRequest
from gwpdet.selection.sampling import Sampler


class JaxEmulator:
    """The options are those of /efficiency, such as `cosmology`, `n_samples`, `far_threshold` and `model_draw`.

    A traced number cannot raise an error, so one outside its range gives NaN.
    """

    def __init__(self, model: str = "o3", *, model_store: Path | str | None = None, **options: Any) -> None:
        settings = EfficiencyRequest.parse({"hyperparameters": FIDUCIAL, "model": model, **options})
        self._emulator, self._options = Emulator(model, model_store=model_store), options
        self._model = settings.observation(self._emulator.store)
        warn_of(self._model.notes)
        self.cosmology = cosmology_for(settings.cosmology)
        self.observing_time_yr = self._model.observing_time_yr
        self._sampler = Sampler.for_model(self._model, self.cosmology, settings.method)
        blocks = [points for points, _ in sobol_blocks(settings.seed, settings.samples)]
        self._points = {name: jnp.concatenate([block[name] for block in blocks]) for name in blocks[0]}

    def predict(self, binaries: Mapping[str, Array]) -> Array:
        """P(det | θ), averaged over the angles that are left out. The columns broadcast to any shape."""
        table, possible = as_binaries(binaries, self.cosmology)
        settled = {tilt: jnp.zeros(len(table)) for tilt in TILTS if f"a_{tilt[-1]}" not in binaries}
        if settled:  # with a spin of zero, its angles do not matter
            settled["phi_12"] = jnp.zeros(len(table))
        table = table.replace(**settled)
        if all(getattr(table, tilt) is not None for tilt in TILTS):
            mean = self._mean(table.heavier_first(jnp))
        else:  # the rule for a tilt depends on which body has it, so both orders are run
            swap = table.mass_2_detector > table.mass_1_detector
            mean = jnp.where(swap, self._mean(table.swapped()), self._mean(table))
        return jnp.where(possible, mean.reshape(possible.shape), jnp.nan)

    def _mean(self, table: Binaries) -> Array:
        parts = (family.observing_time_yr * self._family_mean(family, table) for family in self._model.families)
        return sum(parts) / self.observing_time_yr

    def _family_mean(self, family: Observation, table: Binaries) -> Array:
        missing = tuple(angle for angle in ANGLES if getattr(table, angle) is None)
        tiers = range(len(TILT_ORDERS) if set(TILTS) & set(missing) else 1)
        (graph, *_), rules = zip(*(graph_and_rule(family, missing, tier) for tier in tiers), strict=True)
        most = max(len(rule.weights) for rule in rules)
        if most == 1:
            return family.run(graph, table, engine=JAX)

        def padded(columns: list[Array]) -> Array:
            """By node and tier. Shapes cannot depend on values, so every row runs the longest rule."""
            return np.transpose([np.pad(column, (0, most - len(column))) for column in columns]).astype(float)

        tier = tilt_tier(jnp, table, family.tilt_rule) if len(tiers) > 1 else 0
        nodes = {angle: padded([rule.nodes[angle] for rule in rules]) for angle in rules[0].nodes}

        def term(node: tuple[Array, dict[str, Array]]) -> Array:
            weight, angles = node
            at_node = table.replace(**{name: jnp.broadcast_to(x[tier], len(table)) for name, x in angles.items()})
            return weight[tier] * family.run(graph, at_node, engine=JAX)

        return jax.lax.map(jax.checkpoint(term), (padded([rule.weights for rule in rules]), nodes)).sum(axis=0)

    def efficiency(self, hyperparameters: Any = None, *, population: Any = None) -> Array:
        """ξ(Λ), from the same points at every call, so that it is smooth."""
        built, possible = as_population(hyperparameters, population)
        return jnp.where(possible, self.selection(built)[0], jnp.nan)

    def by_run(self, hyperparameters: Any = None, *, population: Any = None) -> dict[str, Array]:
        """Each run's ξ(Λ)."""
        built, possible = as_population(hyperparameters, population)
        binaries, weight = self._sampler.draw(jnp, built, self._points)
        means = jnp.mean(weight * self._model.by_run(self._sampler.graph, binaries, JAX)[:, 0], axis=1)
        return {run.name: jnp.where(possible, xi, jnp.nan) for run, xi in zip(self._model.runs, means, strict=True)}

    def answer(self, hyperparameters: Any = None, **request: Any) -> Answer:
        """The whole answer of /efficiency, with `model_error`, `by_run` and the notes. It cannot be traced."""
        return self._emulator.efficiency(hyperparameters=hyperparameters, **self._options | request)

    def selection(self, population: Population) -> tuple[Array, Array]:
        """ξ, and the effective number of samples behind it."""
        binaries, weight = self._sampler.draw(jnp, population, self._points)
        terms = weight * self._model.run(self._sampler.graph, binaries, engine=JAX)
        efficiency = jnp.mean(terms)
        return efficiency, len(terms) / jnp.mean((terms / efficiency) ** 2)
