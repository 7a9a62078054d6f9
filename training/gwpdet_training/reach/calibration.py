"""Fit the correction to real injections. The found ones are a Poisson process, so missed ones are not needed:

ln L = Σ_found w ln P(θ) − N_generated ∫ P(θ) p(θ) dθ,   with w = p / p_draw, which is 1 if p is the parent population.

Cross-entropy on an LVK file's rows would be biased, because its hopeless injections were dropped.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import tensorflow as tf

from gwpdet.arrays import Array
from gwpdet.binaries.table import ANGLES, EXTRINSIC_ANGLES, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.errors import InvalidInputError
from gwpdet.network.card import GraphKind
from gwpdet.network.features import feature_matrix
from gwpdet.network.model import Model
from gwpdet.populations.population import Population
from gwpdet.selection.points import sobol_points
from gwpdet.selection.sampling import Sampler
from gwpdet_training.fitting import Tensor, converge, pack, unpack
from gwpdet_training.injections.sources import Source, Target
from gwpdet_training.injections.table import Injections
from gwpdet_training.reach.network import EXTRA, ReachNetwork
from gwpdet_training.recipe import ReachMethod

_CHANCE = 1e-6  # a search also finds a few signals by coinciding with noise, and they must not steer the fit
_TARGET_DRAWS = 2**14
Term = Callable[[], Tensor]


@dataclass(frozen=True)
class Calibration:
    network: ReachNetwork
    simulated: Model  # the same network before correction, which steers the draws for integrals
    cosmology: Cosmology
    method: ReachMethod
    seed: int

    def fit(self, sources: list[Source], targets: list[Target], folder: Path) -> dict[str, float]:
        """Leave the correction that does best on the validation rows, and return each one's ln L there."""
        network, variables = self.network, self.network.correction.trainable_variables
        fitted = [target for target in targets if target.trials]
        network.corrected_masses = self._mass_range(sources, fitted)
        terms = [self._likelihood(source, source.training) for source in sources]
        terms += [self._efficiency_term(target) for target in fitted]
        checks = [self._likelihood(source, source.validation) for source in sources]

        start, outcomes = pack(variables), []
        for decay in self.method.weight_decays:
            unpack(variables, start)

            def loss(decay: float = decay) -> Tensor:
                prior = tf.add_n([tf.reduce_sum(tf.square(variable)) for variable in variables])
                return decay / 2 * prior - tf.add_n([term() for term in terms])

            steps = self.method.calibration_steps
            converge(f"Calibrating, decay {decay:g}", variables, loss, steps, folder / f"correction-{decay}.npz")
            outcomes.append((sum(float(check()) for check in checks), decay, pack(variables)))
        unpack(variables, max(outcomes, key=lambda outcome: outcome[0])[2])
        return {f"{decay:g}": round(score, 1) for score, decay, _ in outcomes}

    def _mass_range(self, sources: list[Source], targets: list[Target]) -> tuple[float, float]:
        seen = [source.training.found_only().binaries for source in sources]
        seen += [self._draw("averaged", target.population, _TARGET_DRAWS)[0] for target in targets]
        log_masses = np.log(np.concatenate([b.mass_1_detector + b.mass_2_detector for b in seen]))
        return float(log_masses.min()), float(log_masses.max())

    def _probability(self, kind: GraphKind, binaries: Binaries) -> tuple[Term, Array]:
        """P as a function of the correction alone, and its value without one."""
        features = tf.constant(feature_matrix(np, self.simulated.features(kind), binaries), tf.float32)
        x, context = self.network.simulated(features)
        mixture = self.network.mixture(kind, context, features[EXTRA])
        ceiling = self.network.ceiling
        return lambda: ceiling * mixture(self.network.corrected(features, x)), ceiling * mixture(x).numpy()

    def _draw(self, kind: GraphKind, population: Population, count: int) -> tuple[Binaries, Array]:
        sampler = Sampler.for_model(self.simulated, self.cosmology, "importance", angles=kind == "full")
        return sampler.draw(np, population, sobol_points(self.seed, count, 1))

    def _likelihood(self, source: Source, injections: Injections) -> Term:
        """ln L less its value without correction, so that float32 can resolve its changes."""
        given = injections.binaries.columns()
        kind: GraphKind = "full" if all(a in given and not np.isnan(given[a]).any() for a in ANGLES) else "averaged"
        if kind == "averaged":
            unset = dict.fromkeys((*EXTRINSIC_ANGLES, "phi_12"))
            injections = replace(injections, binaries=injections.binaries.replace(**unset))
        if source.population is None:
            return self._cross_entropy(source, kind, injections)

        found = injections.found_only()
        weights = found.weights(source.population, self.cosmology)
        if not weights.any():
            raise InvalidInputError(f"no found injection of {source.name} lies in its population")
        # Uneven weights carry less information than their sum suggests.
        worth = weights.sum() / np.square(weights).sum()
        at_found, found_before = self._probability(kind, found.binaries)
        draws, draw_weights = self._draw(kind, source.population, self.method.calibration_draws)
        at_draws, draws_before = self._probability(kind, draws)
        row_weights = np.float32(worth * weights)
        exposure = np.float32(worth * injections.generated * draw_weights / len(draws))

        def term() -> Tensor:
            gain = tf.math.log((at_found() + _CHANCE) / (found_before + _CHANCE))
            return tf.reduce_sum(row_weights * gain) - tf.reduce_sum(exposure * (at_draws() - draws_before))

        return term

    def _cross_entropy(self, source: Source, kind: GraphKind, injections: Injections) -> Term:
        if len(source.whole.found) < source.whole.generated:
            raise InvalidInputError(
                f"{source.name} holds only some of the injections that were generated, so the recipe must give it a "
                "population: the one that it was drawn from, or any that it covers"
            )
        probability, before = self._probability(kind, injections.binaries)

        def chance(p: Tensor) -> Tensor:
            return tf.where(injections.found, p, 1 - p) + _CHANCE

        return lambda: tf.reduce_sum(tf.math.log(chance(probability()) / chance(before)))

    def _efficiency_term(self, target: Target) -> Term:
        draws, weights = self._draw("averaged", target.population, _TARGET_DRAWS)
        probability, _ = self._probability("averaged", draws)
        scaled, precision = np.float32(weights / target.efficiency), target.efficiency * (target.trials or 0)
        return lambda: -precision / 2 * tf.square(tf.reduce_mean(scaled * probability()) - 1)
