"""Fit the runs' corrections to all their real evidence at once, and draw plausible versions of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import tensorflow as tf
from scipy.linalg import block_diag

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.console import progress
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.network.card import DRAWS, GraphKind
from gwpdet.network.features import averaged_reach_features, feature_matrix
from gwpdet.populations.drawing.points import sobol_points
from gwpdet.selection.reach import ReachTable, mean_table, tabulate
from gwpdet.selection.sampling import Sampler
from gwpdet_training.evidence.binned import FITTED, Binned
from gwpdet_training.evidence.counts import binned_counts, binned_efficiency, binned_vt
from gwpdet_training.evidence.lower_bounds import binned_lower_bounds
from gwpdet_training.evidence.volumes import VolumeSource, binned_volumes
from gwpdet_training.injections.sources import Source, Target
from gwpdet_training.reach import correction
from gwpdet_training.reach.likelihoods import SIZE, AllRows, Bins, Contribution, FoundRows, Likelihood
from gwpdet_training.reach.orientations import with_angles_to_fit, without_orientation
from gwpdet_training.reach.posterior import Posterior, find_posterior, plausible_moves
from gwpdet_training.reach.response import Response
from gwpdet_training.reach.simulated import SimulatedRun
from gwpdet_training.reach.thresholds import ThresholdLaw
from gwpdet_training.recipe import JointRecipe
from gwpdet_training.workspace import load_arrays, save_arrays

_USUAL_DECAY = 3.0
_FREE_LEVEL = 3.0  # the width in ln that stands for no knowledge


@dataclass(frozen=True)
class RunEvidence:
    """A simulated run, and the real data that are its alone."""

    simulated: SimulatedRun
    sources: list[Source]
    targets: list[Target]
    law: ThresholdLaw

    @cached_property
    def cosmology(self) -> Cosmology:
        return cosmology_for(self.simulated.recipe.cosmology)

    @cached_property
    def reach(self) -> ReachTable:
        """The uncorrected network's table, which steers the draws for integrals."""

        def probability(binaries: Binaries) -> Array:
            features = feature_matrix(np, averaged_reach_features, binaries)
            return self.simulated.network.probability("averaged", tf.constant(features, tf.float32)).numpy()

        return tabulate(probability, self.simulated.recipe.card.domain)

    def response(self, kind: GraphKind, binaries: Binaries, far_threshold: float | None = None) -> Response:
        span = self.law.range
        if far_threshold and not (span and span.option == "far_threshold"):
            name = self.simulated.recipe.card.name
            raise InvalidInputError(f"{name} is cut on SNR, so it cannot be fitted to counts by far_threshold")
        log_threshold = float(np.log(far_threshold / span.own)) if far_threshold and span else 0.0
        return Response(self.simulated.network, kind, binaries, log_threshold, self.law.shift_per_log)


@dataclass(frozen=True)
class Calibration:
    joint: JointRecipe
    runs: Sequence[RunEvidence]
    volumes: Sequence[VolumeSource]

    @property
    def _steps(self) -> correction.MassSteps:
        return self.runs[0].simulated.network.trunk.steps

    def fit(self, folder: Path) -> tuple[Array, dict[str, float]]:
        """The coefficients by run and draw, with the best fit as draw 0, and each weight decay's ln evidence."""
        decays = self.joint.method.weight_decays
        posteriors: list[Posterior] = []
        with progress("Calibrating", len(decays)) as advance:
            for decay in decays:
                if not (path := folder / f"posterior-{decay}.npz").exists():
                    save_arrays(path, vars(self._posterior(decay, posteriors[-1] if posteriors else None)))
                posteriors.append(Posterior(**load_arrays(path)))
                advance(1)
        best = max(posteriors, key=lambda posterior: posterior.log_evidence)
        scores = {
            f"{d:g}": round(float(p.log_evidence - best.log_evidence), 1)
            for d, p in zip(decays, posteriors, strict=True)
        }
        return self._draws(best), scores

    def _posterior(self, decay: float, last: Posterior | None) -> Posterior:
        terms, level_errors = self._terms
        mean = np.concatenate([*(run.law.coefficients.ravel() for run in self.runs), np.zeros(len(level_errors))])
        for term in terms:
            if isinstance(term, Bins):
                mean = term.matched_levels(mean)
        prior = block_diag(
            np.sqrt(_USUAL_DECAY / decay) * self._prior(), np.diag(np.minimum(level_errors, _FREE_LEVEL))
        )
        return find_posterior(terms, mean, prior, last.best if last else mean, self.joint.method.calibration_steps)

    def _prior(self) -> Array:
        """A root of the coefficients' covariance. Runs are alike as far as they share corrections."""
        shares = np.array([[c.scale * (name in c.runs) for c in self.joint.corrections] for name in self.joint.names])
        sizes, directions = np.linalg.eigh(shares @ shares.T)
        root = np.kron(directions * np.sqrt(np.maximum(sizes, 0)), self._steps.prior_root())
        return np.concatenate([run.law.fitted.ravel() for run in self.runs])[:, None] * root

    def _draws(self, posterior: Posterior) -> Array:
        unseen = np.concatenate(
            [r.simulated.recipe.level_error * self._steps.volume_direction().ravel() for r in self.runs]
        )
        count = len(self.runs) * SIZE
        moves = plausible_moves(posterior.spread[:count], unseen, self.joint.seed)
        by_draw = (posterior.best[:count, None] + moves).reshape(len(self.runs), *correction.SHAPE, 1 + DRAWS)
        return np.moveaxis(by_draw, -1, 1).astype(np.float32)

    @cached_property
    def _terms(self) -> tuple[list[Likelihood], Array]:
        """The likelihoods, and the prior width of each level that they need."""
        tables = [table.to_fit() for table in self._tables() if FITTED in table.use]
        errors = {name: table.level_error for table in tables for name in table.level if name}
        places = {name: len(self.runs) * SIZE + place for place, name in enumerate(errors)}
        terms = [self._bins(table, places) for table in tables]
        terms += [self._rows(place, source) for place, run in enumerate(self.runs) for source in run.sources]
        return terms, np.array(list(errors.values()))

    def _tables(self) -> list[Binned]:
        seed, tables = self.joint.seed, []
        by_name = dict(zip(self.joint.names, self.runs, strict=True))
        for source in self.volumes:
            times = {
                name: by_name[name].simulated.recipe.card.observing_time_yr for name in source.settings.runs or by_name
            }
            reach = mean_table([by_name[name].reach for name in times], list(times.values()))
            tables.append(binned_volumes(source, times, reach, seed))
        for name, run in by_name.items():
            recipe = run.simulated.recipe
            tables += [binned_counts(counts, name, run.cosmology, run.reach, seed) for counts in recipe.counts]
            tables += [binned_lower_bounds(bounds, recipe, seed) for bounds in recipe.lower_bounds]
            years = recipe.card.observing_time_yr
            tables += [binned_vt(reference, name, years, run.reach, seed) for reference in recipe.reference_volumes]
            tables += [binned_efficiency(t, name, run.cosmology, run.reach, seed) for t in run.targets if t.trials]
        return tables

    def _bins(self, table: Binned, level_places: Mapping[str, int]) -> Likelihood:
        parts = []
        for draws in table.draws:
            for name, factor in draws.runs.items():
                place = self.joint.names.index(name)
                response = self.runs[place].response("averaged", draws.binaries, draws.far_threshold)
                parts.append(
                    Contribution(place, response, draws.matrix * factor * (table.counted_more or {}).get(name, 1))
                )
        return Bins(table, parts, level_places)

    def _rows(self, place: int, source: Source) -> Likelihood:
        run, injections = self.runs[place], source.training
        if source.population is None:
            if source.lacks_rows:
                raise InvalidInputError(
                    f"{source.name} holds only some of the injections that were generated, so the recipe must give it "
                    "a population: the one that it was drawn from, or any that it covers"
                )
            return AllRows(place, run.response(*with_angles_to_fit(injections.binaries)), injections.found)

        # A population's orientations are isotropic, so its rows need none.
        kind: GraphKind = "averaged"
        found = injections.found_only()
        found = replace(found, binaries=without_orientation(found.binaries))
        weights = found.weights(source.population, run.cosmology)
        if not weights.any():
            raise InvalidInputError(f"no found injection of {source.name} lies in its population")
        information = weights.sum() / np.square(weights).sum()  # uneven weights tell less than their sum suggests
        points = sobol_points(self.joint.seed, self.joint.method.calibration_draws, 1)
        parent = source.population.build(np, run.cosmology)
        draws, draw_weights = Sampler(run.cosmology, "importance", kind, run.reach).draw(parent, points)
        exposure = information * injections.generated * draw_weights / len(draws)
        return FoundRows(
            place, run.response(kind, found.binaries), information * weights, run.response(kind, draws), exposure
        )
