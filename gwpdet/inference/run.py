"""The steps of one fit, in order.

A short search first finds populations that fit the events, and the injections are drawn from those. Nested sampling
then explores the posterior. Last come the cuts, the model's own error, the rate, and the predictive checks.
"""

import hashlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
from scipy.optimize import differential_evolution

from gwpdet.arrays import Array
from gwpdet.cosmology import cosmology_for
from gwpdet.emulator import Emulator
from gwpdet.errors import AssumptionWarning, ConvergenceError, InvalidInputError
from gwpdet.fit_options import FitOptions
from gwpdet.inference import completeness
from gwpdet.inference.events.columns import by_column
from gwpdet.inference.events.loading import Events
from gwpdet.inference.events.names import model_that_spans, require_within_runs
from gwpdet.inference.likelihood import HierarchicalLikelihood
from gwpdet.inference.pooling import CutPosterior, cut_and_pool, equally_weighted
from gwpdet.inference.priors import PopulationPrior
from gwpdet.inference.report import Outcome, assemble
from gwpdet.inference.result import Fit
from gwpdet.inference.sampling import NestedSampler, WeightedPoints
from gwpdet.inference.selections import FileSelection, ModelSelection, Selection
from gwpdet.inference.target import Target
from gwpdet.inference.unfitted_spins import has_no_spins, with_spins_of_the_prior
from gwpdet.injections.samples import Samples
from gwpdet.network.observing_runs import OBSERVING_RUNS
from gwpdet.version import VERSION

_PARENTS = 24  # the populations that the injections are drawn from
_SEARCHERS_PER_PARAMETER = 5
_SEARCH_ROUNDS = 40
_GOOD_POINTS = 300
_COST_OF_A_LOST_EVENT = 1e6  # in the search, which must be led towards populations that hold every event
_LARGEST_UNRESOLVED_SHARE = 0.05  # of the posterior, which may be cut away for being too narrow
_SMALLEST_KEPT_SHARE = 0.02
_MOST_SAMPLES_PER_KEPT_ONE = 2 / _SMALLEST_KEPT_SHARE
_DRAW_FACTORS = (1, 4, 16)  # If the injections are too few, the fit starts again with more.
_SCANNED_SAMPLES = 6


class FitRun:
    """One fit. Making it checks the input, and `result` does the work.

    Args:
        events: The events.
        prior: The populations that the fit may reach.
        options: Its validated options.
        report: It is given each line on the progress.
    """

    def __init__(
        self, events: Events, prior: PopulationPrior, options: FitOptions, report: Callable[[str], None]
    ) -> None:
        self._events = events
        self._prior = prior
        self._report = report
        self.checkpoints: list[Path] = []
        self._options = options.model_copy(update=_options_from_events(events, options))
        self._rng = np.random.default_rng(options.seed)
        self._allowed = prior.allowed_draws(options.seed)
        self._first_cosmology = self._request_at(self._allowed.points[0]).cosmology

        emulator = Emulator(self._options.model)
        self._observation = self._options.observation(emulator.store)
        runs = [run.name for run in self._observation.runs]
        require_within_runs(events.file_names, runs)
        completeness.require_no_event_missing(events, runs, self._mass_range())

        names, columns = by_column(events)
        self._samples = Samples(columns, cosmology_for(self._first_cosmology))
        completeness.require_no_body_too_light(self._samples, names, prior.lightest_body)
        if prior.fits_cosmology and not self._samples.is_detector_frame:
            message = "cannot be fitted to source-frame samples; for a mock, use --posterior-frame detector"
            raise InvalidInputError(message, field="cosmology")
        self._selection: Selection
        if options.injections is None:
            self._selection = ModelSelection(emulator, self._options, len(events))
        else:
            self._selection = FileSelection(options.injections, self._observation, self._options, self._first_cosmology)

    def result(self) -> Fit:
        """Do the fit, and return its result."""
        self._report(
            f"Fitting {len(self._prior.priors)} parameters to {len(self._events)} events in {self._observation.name}."
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AssumptionWarning)  # The result gathers the notes once, at the end.
            start, good_points = self._search()
            self._selection.require_coverage(*self._populations_at(start[:3]))
            for factor in _DRAW_FACTORS:
                target = self._target_near(start, factor, with_model_error=True)
                self.checkpoints.append(self._checkpoint(factor))
                sampler = NestedSampler(target, good_points, self.checkpoints[-1], self._options.seed, self._report)
                posterior, cut = self._sample(sampler)
                if not (self._selection.can_draw_more and self._injections_are_too_few(posterior, cut)):
                    break
                self._report("The posterior needs more injections, so the sampling starts again with them.")
                start = self._parents_from(posterior)

            self._require_a_sound_posterior(target, posterior, cut)
            draws = equally_weighted(posterior, cut, self._options.effective_samples, self._rng)
            self._selection.require_coverage(*self._populations_at(posterior.points[draws.rows]))
            self._scan_a_density(target, posterior.points[draws.rows])
            self._report("Working out the rates and the predictive checks.")
            outcome = Outcome(target, posterior, cut, draws, self._allowed, sampler.resumed_calls)
            return assemble(outcome, self._events, self._options, self._observation, self._rng)

    def _request_at(self, point: Array) -> Any:
        return self._prior.request_at(self._prior.values_at(point))

    def _mass_range(self) -> tuple[float, float]:
        """Return the lightest and heaviest body that the prior reaches, in solar masses."""
        if not self._events.missing:
            return 0.0, np.inf
        requests = map(self._request_at, self._allowed.points[:256])
        ranges = np.array([one.stated.build(np, cosmology_for(one.cosmology)).mass_range() for one in requests])
        return max(ranges[:, 0].min(), self._prior.lightest_body), ranges[:, 1].max()

    def _populations_at(self, points: Array) -> tuple[list[Any], Any]:
        """Return the populations at the first few `points`, with the spins that ξ is for, and the first's cosmology."""
        requests = [self._request_at(point) for point in points[:_PARENTS]]
        populations = [request.stated for request in requests]
        if has_no_spins(populations[0]):
            populations = [with_spins_of_the_prior(population, self._samples, None)[0] for population in populations]
        return populations, requests[0].cosmology

    def _target_near(self, points: Array, factor: int, *, with_model_error: bool) -> Target:
        """Return the likelihood, on injections that are drawn from the populations at some `points`, best first."""
        injections = self._selection.injections(*self._populations_at(points), factor)
        likelihood = HierarchicalLikelihood(self._events, injections)
        draw_ratios = self._selection.draw_ratios(injections) if with_model_error else None
        return Target(self._prior, likelihood, injections.draws, draw_ratios)

    def _search(self) -> tuple[Array, Array]:
        """Search for populations that fit the events, and refuse a fit that cannot work.

        Returns:
            The points to draw injections from, best first, and a wider set of good points.
        """
        self._report("Searching for populations that fit the events.")
        target = self._target_near(self._allowed.points, 1, with_model_error=False)
        is_ever_resolved = False
        tried_points = []
        tried_costs = []

        def cost(points_by_axis: Array) -> Array:
            nonlocal is_ever_resolved
            tried = target(points_by_axis.T)
            is_finite = np.isfinite(tried.log_likelihood)
            is_ever_resolved |= bool((is_finite & ~tried.is_too_narrow).any())
            # A large variance can make ln L high by chance, so it counts against a point.
            finite_cost = np.nan_to_num(tried.variance) - tried.log_likelihood
            lost_events = np.where(tried.lost_events > 0, tried.lost_events, len(self._events) + 1)
            tried_points.append(points_by_axis.T.copy())
            tried_costs.append(np.where(is_finite, finite_cost, _COST_OF_A_LOST_EVENT * lost_events))
            return tried_costs[-1].copy()

        dimensions = len(self._prior.priors)
        searchers = max(_SEARCHERS_PER_PARAMETER * dimensions, _PARENTS)
        first = np.resize(self._allowed.points[np.argsort(cost(self._allowed.points.T))], (searchers, dimensions))
        search = differential_evolution(
            cost,
            bounds=[(0, 1)] * dimensions,
            init=first,
            # This strategy keeps the searchers apart, as the injections must cover the whole posterior.
            strategy="currenttobest1bin",
            maxiter=_SEARCH_ROUNDS,
            tol=0,
            atol=np.sqrt(dimensions / 2),  # the scatter of ln L over a Gaussian posterior
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=self._options.seed,
        )

        completeness.require_every_event_held(target, self._events)
        order = np.argsort(search.population_energies)
        found = search.population[order][search.population_energies[order] < _COST_OF_A_LOST_EVENT / 2]
        if not len(found):
            raise InvalidInputError("no one population that the priors allow holds all the events", field="population")
        best = self._request_at(found[0])
        completeness.require_spins_within_priors(
            target, self._events, best.stated.build(np, cosmology_for(best.cosmology))
        )
        if not is_ever_resolved:
            target.refuse_if_unresolved(found[0])
        parents = found[np.linspace(0, len(found) - 1, min(_PARENTS, len(found))).astype(int)]
        best_first = np.argsort(np.concatenate(tried_costs))
        return parents, np.concatenate(tried_points)[best_first[:_GOOD_POINTS]]

    def _sample(self, sampler: NestedSampler) -> tuple[WeightedPoints, CutPosterior]:
        """Sample until enough effective samples are left after the cuts, or until more could not help."""
        wanted = self._options.effective_samples
        before_cuts = float(wanted)
        while True:
            if not sampler.run_until(before_cuts, self._options.max_calls):
                raise ConvergenceError(
                    f"the fit did not converge within {self._options.max_calls:,} calls of the likelihood. Narrow the "
                    "priors, or raise max_calls, and it will go on from where it stopped"
                )
            posterior = sampler.posterior()
            cut = cut_and_pool(posterior, self._options.max_variance, len(self._events))
            is_too_slow = before_cuts > _MOST_SAMPLES_PER_KEPT_ONE * wanted
            if cut.effective_samples >= wanted or self._is_beyond_help(cut) or is_too_slow:
                return posterior, cut
            before_cuts *= np.clip(1.05 * wanted / cut.effective_samples, 1.1, 4)

    @staticmethod
    def _is_beyond_help(cut: CutPosterior) -> bool:
        return cut.kept_share < _SMALLEST_KEPT_SHARE or cut.unresolved_share > _LARGEST_UNRESOLVED_SHARE

    def _injections_are_too_few(self, posterior: WeightedPoints, cut: CutPosterior) -> bool:
        if cut.too_narrow_share > _LARGEST_UNRESOLVED_SHARE:
            return False  # The events' samples are too few, and no injections can make up for that.
        is_noisy = posterior.evaluations.selection_variance > self._options.max_variance / 4
        is_unresolved = cut.unresolved_share > _LARGEST_UNRESOLVED_SHARE
        return is_unresolved or posterior.weights[is_noisy].sum() > 0.5

    def _parents_from(self, posterior: WeightedPoints) -> Array:
        """Return points of a posterior to draw injections from. Half are where the last injections were too few."""
        lacking = posterior.evaluations.needs_more_draws
        chances = posterior.weights * (1 + lacking / max(posterior.weights[lacking].sum(), 0.01))
        return posterior.points[self._rng.choice(len(chances), _PARENTS, p=chances / chances.sum())]

    def _require_a_sound_posterior(self, target: Target, posterior: WeightedPoints, cut: CutPosterior) -> None:
        evaluations = posterior.evaluations
        if cut.unresolved_share > _LARGEST_UNRESOLVED_SHARE:
            is_of_samples = cut.too_narrow_share >= cut.needs_more_draws_share
            is_unresolved = evaluations.is_too_narrow if is_of_samples else evaluations.needs_more_draws
            reason = "is too narrow for the samples or the injections"
            try:
                target.refuse_if_unresolved(posterior.points[np.argmax(posterior.weights * is_unresolved)])
            except InvalidInputError as refusal:
                reason = refusal.errors[0].message
            raise InvalidInputError(f"in {cut.unresolved_share:.0%} of the posterior: {reason}", field="population")

        if cut.kept_share < _SMALLEST_KEPT_SHARE:
            typical = np.average(np.minimum(evaluations.variance, 1e6), weights=posterior.weights)
            raise ConvergenceError(
                f"the Monte Carlo variance of ln L is about {typical:.2g}, and is above max_variance in "
                f"{cut.share_over_max_variance:.1%} of the posterior. The population is too narrow for so few samples "
                "of each event. Give more samples, and raise max_samples to keep them"
            )
        if cut.effective_samples < self._options.effective_samples:
            raise ConvergenceError(
                "the error of the observing-run model moves this fit by much more than the fit's own width, so one run "
                "cannot include it. Fit once for each model_draw, or set model_error to false"
            )

    def _scan_a_density(self, target: Target, points: Array) -> None:
        """Refuse a Density with narrow peaks at some `points` of the posterior. Compiled, it cannot be scanned."""
        if self._prior.density is not None:
            for point in points[:_SCANNED_SAMPLES]:
                target.refuse_if_unresolved(point)

    def _checkpoint(self, factor: int) -> Path:
        """Return the file for this fit's progress. Its name depends on all that the sampler's path does."""
        settings = self._options.model_dump(exclude={"max_calls", "effective_samples", "cosmology"})
        identity = (
            VERSION,
            factor,
            settings,
            self._observation.identity,
            self._prior.template,
            self._prior.cosmology_template,
        )
        digest = hashlib.sha256(repr((identity, self._prior.description())).encode())
        for samples in self._events.values():
            for column in samples.values():
                digest.update(np.ascontiguousarray(column).tobytes())
        return platformdirs.user_cache_path("gwpdet", ensure_exists=True) / f"fit-{digest.hexdigest()[:20]}.h5"


def _options_from_events(events: Events, options: FitOptions) -> dict[str, Any]:
    """Return the model and the threshold that the `events` call for, where the `options` do not choose them."""
    chosen: dict[str, Any] = {}
    if "model" not in options.model_fields_set:
        chosen["model"] = model_that_spans(events)
        if chosen["model"] is None:
            require_within_runs(events.file_names, OBSERVING_RUNS)
            message = "missing; the events' names hold no dates, so say which runs saw them, such as o4b or gwtc4"
            raise InvalidInputError(message, field="model", fault="missing")
    if events.far_threshold is not None:
        if options.far_threshold not in (None, events.far_threshold):
            message = f"must be {events.far_threshold:g}, by which the events were chosen; give it to load_events"
            raise InvalidInputError(message, field="far_threshold")
        if events.far_threshold != 1:  # which is the models' own
            chosen["far_threshold"] = events.far_threshold
    return chosen
