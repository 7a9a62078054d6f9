"""ψ(z): how often a binary merges at each redshift, from the rate at which its like were born, and its delay."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.arrays import Array, Namespace, locate
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.network.observation import Observation
from gwpdet.populations.redshift import LARGEST_REDSHIFT, RedshiftModel, TabulatedRedshift
from gwpdet.requests import VtOptions
from gwpdet.selection.assumed_end import LARGEST_SHARE_PAST_THE_END, missing_end

if TYPE_CHECKING:
    from gwpdet.catalogues.shells import Shells

_TIMES = 2**16  # steps in lookback time, of about 0.2 Myr
_LARGEST_LOG_RATE = 60.0  # it must fit float32
_MANY_NOT_SAMPLED = 0.01  # a share of the stars


class Births(NamedTuple):
    """Of each binary."""

    delay_gyr: Array = None
    log_metallicity: Array = None

    def of_rows(self, rows: Array) -> "Births":
        return Births(*(column if column is None else column[rows] for column in self))


class History:
    """The rate is integrated over time once, so that its mean in any shell is exact, however sharply it changes."""

    def __init__(self, model: Observation, options: VtOptions, cosmology: Cosmology) -> None:
        self.stars, self.is_of_births = options.stars, options.birth_rate is not None
        self._rate = rate = options.birth_rate or options.evolution
        self._lookback = cosmology.lookback
        self.notes: list[Note] = []
        self.evolves_without_end = options.evolution is not None and options.evolution.end_is_assumed
        if rate is None:
            return
        xp = cosmology.xp
        z = np.concatenate([[0], np.geomspace(1e-5, 1, 8192) * rate.z_max])
        self._redshifts, self._times = z, cosmology.lookback(z)
        self._step = self._times[-1] / _TIMES
        middles = xp.interp((np.arange(_TIMES) + 0.5) * self._step, self._times, z)
        is_as_given = self.is_of_births and isinstance(rate, TabulatedRedshift)
        log_unit = 0 if is_as_given else rate.log_rate(np, np.zeros(1))
        if (rate.log_rate(np, z[self.is_of_births | (z < 20)]) - log_unit).max() > _LARGEST_LOG_RATE:
            raise InvalidInputError(
                "grows to over 10^26; lower it, or its z_max", field="formation" if self.is_of_births else "evolution"
            )
        rates = xp.exp(xp.minimum(rate.log_rate(xp, middles) - log_unit, _LARGEST_LOG_RATE))
        self._amounts = rates * self._step
        self._born = xp.concatenate([xp.zeros(1), xp.cumsum(rates)[:-1]]) * self._step
        self.notes += rate.notes()
        if self.is_of_births:
            self._check_the_first_birth(model, rate, cosmology if xp is np else cosmology_for(options.cosmology))
        self._factor = self.stars and self.stars.factor(middles, rate.z_max)
        if self.stars and isinstance(self.stars.sampled, list) and xp is np:
            (shares,) = self.stars.shares_between(np.log(self.stars.sampled), middles[8::16])
            outside = max(1 - np.average(shares, weights=rates[8::16] + 1e-300), 0)
            if outside > _MANY_NOT_SAMPLED:
                message = f"{outside:.1%} of the stars formed outside the sampled metallicities, and give nothing."
                self.notes.append(note("metallicity_not_sampled", message))

    def _check_the_first_birth(self, model: Observation, rate: RedshiftModel, cosmology: Cosmology) -> None:
        """If many stars would form before z_max, say so. In a forecast, refuse a z_max that the user did not choose."""
        earlier = _share_born_earlier(rate, cosmology)
        if earlier <= LARGEST_SHARE_PAST_THE_END:
            return
        if rate.end_is_assumed and model.has_forecast:
            cause = f"{earlier:.0%} of its stars would form before its usual end at z = {rate.z_max:g}"
            raise missing_end(cause, "formation")
        message = f"If formation went on past z_max = {rate.z_max:g}, {earlier:.0%} of the stars would form there."
        self.notes.append(note("z_max_truncates", message))

    def farthest(self, xp: Namespace, births: Births) -> Array:
        """The redshift past which a binary cannot have merged."""
        if self._rate is None:
            return np.inf
        return xp.interp(
            self._times[-1] - (0 if births.delay_gyr is None else births.delay_gyr), self._times, self._redshifts
        )

    def mergers(self, xp: Namespace, shells: "Shells", steps: Array, births: Births) -> Array:
        """∫ ψ dV_c / (1 + z), by binary and shell."""
        if self._rate is None:
            return xp.asarray(shells.volumes)[steps]
        birth = xp.asarray(shells.times)[steps] + (0 if births.delay_gyr is None else births.delay_gyr[:, None])
        cell, part = locate(xp, birth, 0.0, self._step, _TIMES + 1)
        born = xp.asarray(self._born)[cell] + part * xp.asarray(self._amounts)[cell]
        mergers = xp.maximum(xp.diff(born), 0).astype(np.float32) * xp.asarray(shells.volumes_a_gyr)[steps]
        if not self._factor:
            return mergers
        factor = self._factor(xp, births.log_metallicity[:, None], (cell[:, 1:] + cell[:, :-1]) >> 1)
        return mergers * factor.astype(np.float32)

    def rate(self, births: Births, z: Array) -> Array:
        """ψ, by binary and redshift. `z` is one row for all binaries, or has a row for each."""
        if self._rate is None:
            return np.ones(z.shape)
        if births.delay_gyr is None:  # read exactly, so that ψ(0) is 1
            log_rates = self._rate.log_rate(np, z) - self._rate.log_rate(np, np.zeros(1))
            return np.exp(np.minimum(log_rates, _LARGEST_LOG_RATE)) * (z <= self._rate.z_max)
        birth = self._lookback(z) + births.delay_gyr[:, None]
        cell, _ = locate(np, birth, 0.0, self._step, _TIMES + 1)
        rates = self._amounts[cell] / self._step * (birth < self._times[-1])
        return rates * self._factor(np, births.log_metallicity[:, None], cell) if self._factor else rates


def _share_born_earlier(rate: RedshiftModel, cosmology: Cosmology) -> float:
    """Of all births, those that the rate's own formula puts before its z_max."""
    edges = np.union1d(np.expm1(np.linspace(0, np.log1p(LARGEST_REDSHIFT), 2000)), [rate.z_max])
    z = (edges[1:] + edges[:-1]) / 2
    log_rates = rate.log_rate(np, z)
    births = np.exp(log_rates - log_rates.max()) * np.diff(cosmology.lookback(edges))
    return float(births[z > rate.z_max].sum() / births.sum())
