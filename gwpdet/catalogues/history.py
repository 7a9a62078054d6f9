"""ψ(z): how often a simulated binary merges at each redshift.

A request gives ψ in one of three ways:

- With no option, ψ is 1 everywhere.
- With `evolution`, ψ is that redshift model, relative to its value at z = 0.
- With `formation` or `star_formation`, ψ is the rate of star formation one delay time before the merger. If the stars'
  metallicities are given too, it is weighted by how common the binary's metallicity was then.
"""

from typing import NamedTuple

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.arrays import Array, Namespace, locate
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.network.observation import Observation
from gwpdet.populations.metallicity import Metallicity, StarFormation
from gwpdet.populations.redshift import LARGEST_REDSHIFT, RedshiftModel, TabulatedRedshift
from gwpdet.requests import VtOptions
from gwpdet.selection.assumed_end import LARGEST_SHARE_PAST_THE_END, missing_end_error

_TIME_STEPS = 2**16  # in lookback time, of about 0.2 Myr each
_TABULATED_REDSHIFTS = 8192  # in the table that converts between redshift and lookback time
_LARGEST_LOG_RATE = 60.0  # the rate must fit float32
_FARTHEST_CHECKED_EVOLUTION = 20  # past this redshift, an evolution that grows too large is capped and not refused
_LARGEST_UNSAMPLED_SHARE = 0.01  # of the stars, that may form outside the sampled metallicities without a note


class Births(NamedTuple):
    """Each binary's delay time and birth metallicity. Either is None if the history does not use it.

    Args:
        delay_gyr: The time from the stars' birth to the merger, in Gyr.
        log_metallicity: ln Z, where Z is the mass fraction of metals.
    """

    delay_gyr: Array = None
    log_metallicity: Array = None

    def of_rows(self, rows: Array) -> "Births":
        """Return the births of the binaries at these `rows`."""
        return Births(
            delay_gyr=None if self.delay_gyr is None else self.delay_gyr[rows],
            log_metallicity=None if self.log_metallicity is None else self.log_metallicity[rows],
        )


class History:
    """The merger rate ψ(z) that a request describes, for a binary of any delay time and metallicity.

    The rate is integrated over time once, so that its mean in any shell is exact, however sharply it changes.

    Args:
        model: The run or sum of runs. If it has a forecast, the user must say when star formation began.
        options: The request, whose `evolution`, `formation`, `metallicity` and `star_formation` are used.
        cosmology: Converts redshift to time. JAX may trace it.

    Attributes:
        stars: What gives the metallicities that stars were born with, or None.
        uses_delay_times: Whether the rate is that of star formation, so that each binary needs a delay time.
        evolves_without_end: Whether the rate is an `evolution` whose z_max the user did not choose.
        notes: What an answer must say about this history.
    """

    def __init__(self, model: Observation, options: VtOptions, cosmology: Cosmology) -> None:
        self.stars = options.stars
        self.uses_delay_times = options.birth_rate is not None
        self.evolves_without_end = options.evolution is not None and options.evolution.end_is_assumed
        self.notes: list[Note] = []
        self._cosmology = cosmology
        self._rate_model = options.birth_rate or options.evolution
        if self._rate_model is not None:
            self._tabulate(self._rate_model, model, options)

    @property
    def is_constant(self) -> bool:
        """Whether ψ is 1 at every redshift."""
        return self._rate_model is None

    def _tabulate(self, rate_model: RedshiftModel, model: Observation, options: VtOptions) -> None:
        """Tabulate the rate and its integral in even steps of lookback time, and gather the notes on it."""
        xp = self._cosmology.xp
        self._redshifts = np.concatenate([[0], np.geomspace(1e-5, 1, _TABULATED_REDSHIFTS) * rate_model.z_max])
        self._lookback_gyr = self._cosmology.lookback(self._redshifts)
        self._step_gyr = self._lookback_gyr[-1] / _TIME_STEPS
        middle_times = (np.arange(_TIME_STEPS) + 0.5) * self._step_gyr
        step_redshifts = xp.interp(middle_times, self._lookback_gyr, self._redshifts)

        # A table of star formation is in solar masses already. Any other rate is relative to its value at z = 0.
        is_absolute = self.uses_delay_times and isinstance(rate_model, TabulatedRedshift)
        log_unit = 0 if is_absolute else rate_model.log_rate(np, np.zeros(1))
        self._require_finite_rate(rate_model, log_unit)
        rates = xp.exp(xp.minimum(rate_model.log_rate(xp, step_redshifts) - log_unit, _LARGEST_LOG_RATE))
        self._integral_in_step = rates * self._step_gyr
        self._integral_before_step = xp.concatenate([xp.zeros(1), xp.cumsum(rates)[:-1]]) * self._step_gyr

        self.notes += rate_model.notes()
        if self.uses_delay_times:
            untraced_cosmology = self._cosmology if xp is np else cosmology_for(options.cosmology)
            self.notes += _check_start_of_formation(model, rate_model, untraced_cosmology)

        self._metallicity_factor = None
        if self.stars:
            self._metallicity_factor = self.stars.factor(step_redshifts, rate_model.z_max)
            if xp is np:
                self.notes += _unsampled_metallicity_notes(self.stars, step_redshifts, rates)

    def _require_finite_rate(self, rate_model: RedshiftModel, log_unit: Array) -> None:
        """Refuse a rate that grows too large for float32."""
        if self.uses_delay_times:
            field = "formation"
            z = self._redshifts
        else:
            field = "evolution"
            z = self._redshifts[self._redshifts < _FARTHEST_CHECKED_EVOLUTION]
        if (rate_model.log_rate(np, z) - log_unit).max() > _LARGEST_LOG_RATE:
            raise InvalidInputError("grows to over 10^26; lower it, or its z_max", field=field)

    def farthest_merger(self, xp: Namespace, births: Births) -> Array:
        """Return the redshift past which each binary cannot have merged.

        Args:
            xp: NumPy or JAX.
            births: The binaries' delay times. With none, one redshift is returned for all.
        """
        if self.is_constant:
            return np.inf
        earliest_merger_gyr = self._lookback_gyr[-1]
        if births.delay_gyr is not None:
            earliest_merger_gyr = earliest_merger_gyr - births.delay_gyr
        return xp.interp(earliest_merger_gyr, self._lookback_gyr, self._redshifts)

    def mergers_between(self, xp: Namespace, births: Births, lookback_gyr: Array, volumes_per_gyr: Array) -> Array:
        """Return ∫ ψ dV_c / (1 + z) in Gpc³, by binary and interval of time. The history must not be constant.

        Args:
            xp: NumPy or JAX.
            births: The binaries' delay times and metallicities.
            lookback_gyr: The rising lookback times that bound the intervals, in Gyr, by binary and edge.
            volumes_per_gyr: ∫ dV_c / (1 + z) over each interval's length, in Gpc³ per Gyr, by binary and interval.
        """
        birth_gyr = lookback_gyr
        if births.delay_gyr is not None:
            birth_gyr = lookback_gyr + births.delay_gyr[:, None]
        step, fraction = locate(xp, birth_gyr, 0.0, self._step_gyr, _TIME_STEPS + 1)
        integral = xp.asarray(self._integral_before_step)[step] + fraction * xp.asarray(self._integral_in_step)[step]
        mergers = xp.maximum(xp.diff(integral), 0).astype(np.float32) * volumes_per_gyr
        if self._metallicity_factor is None:
            return mergers

        middle_step = (step[:, 1:] + step[:, :-1]) >> 1  # a shift halves them faster than a division
        factor = self._metallicity_factor(xp, births.log_metallicity[:, None], middle_step)
        return mergers * factor.astype(np.float32)

    def rate(self, births: Births, z: Array) -> Array:
        """Return ψ by binary and redshift, or in the shape of `z` if it is the same for every binary.

        Args:
            births: The binaries' delay times and metallicities.
            z: The redshifts of merger: one row for all binaries, or a row for each.
        """
        if self._rate_model is None:
            return np.ones(z.shape)
        if births.delay_gyr is None:
            # The model is read exactly, and not from the table, so that ψ(0) is 1.
            log_rates = self._rate_model.log_rate(np, z) - self._rate_model.log_rate(np, np.zeros(1))
            return np.exp(np.minimum(log_rates, _LARGEST_LOG_RATE)) * (z <= self._rate_model.z_max)

        birth_gyr = self._cosmology.lookback(z) + births.delay_gyr[:, None]
        step, _ = locate(np, birth_gyr, 0.0, self._step_gyr, _TIME_STEPS + 1)
        stars_had_formed = birth_gyr < self._lookback_gyr[-1]
        rates = self._integral_in_step[step] / self._step_gyr * stars_had_formed
        if self._metallicity_factor is None:
            return rates
        return rates * self._metallicity_factor(np, births.log_metallicity[:, None], step)


def _check_start_of_formation(model: Observation, formation: RedshiftModel, cosmology: Cosmology) -> list[Note]:
    """Return a note if many stars would form before z_max. In a forecast, refuse such a z_max if it is a default."""
    share = _share_formed_before_z_max(formation, cosmology)
    if share <= LARGEST_SHARE_PAST_THE_END:
        return []
    if formation.end_is_assumed and model.has_forecast:
        cause = f"{share:.0%} of its stars would form before its usual end at z = {formation.z_max:g}"
        raise missing_end_error(cause, "formation")
    message = f"If formation went on past z_max = {formation.z_max:g}, {share:.0%} of the stars would form there."
    return [note("z_max_truncates", message)]


def _share_formed_before_z_max(formation: RedshiftModel, cosmology: Cosmology) -> float:
    """Return the share of all stars that the rate's own formula puts at redshifts above its z_max."""
    redshifts = np.expm1(np.linspace(0, np.log1p(LARGEST_REDSHIFT), 2000))
    edges = np.union1d(redshifts, [formation.z_max])
    z = (edges[1:] + edges[:-1]) / 2
    log_rates = formation.log_rate(np, z)
    formed = np.exp(log_rates - log_rates.max()) * np.diff(cosmology.lookback(edges))
    return float(formed[z > formation.z_max].sum() / formed.sum())


def _unsampled_metallicity_notes(stars: Metallicity | StarFormation, step_redshifts: Array, rates: Array) -> list[Note]:
    """Return a note if many stars formed outside the limits of a log-uniform simulation's metallicities."""
    if not isinstance(stars.sampled, list):
        return []
    some_steps = slice(8, None, 16)  # one step of time in 16 is enough for a note
    (sampled_shares,) = stars.shares_between(np.log(stars.sampled), step_redshifts[some_steps])
    unsampled_share = 1 - np.average(sampled_shares, weights=rates[some_steps] + 1e-300)
    if unsampled_share > _LARGEST_UNSAMPLED_SHARE:
        message = f"{unsampled_share:.1%} of the stars formed outside the sampled metallicities, and give nothing."
        return [note("metallicity_not_sampled", message)]
    return []
