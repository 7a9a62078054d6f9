"""The distribution of a `Density`: even draws within its bounds, weighted by its function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.arrays import LOG_ZERO, TINY, Array, Namespace, evenly_spaced, is_tracer, namespace_of
from gwpdet.binaries.table import SPINS, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.errors import FaultCode, InvalidInputError
from gwpdet.populations import distributions as d
from gwpdet.populations import isotropic_spins
from gwpdet.populations.drawing.importance import Proposal
from gwpdet.populations.drawing.points import Points, pilot_points, sobol_points
from gwpdet.populations.drawing.scan import find_peaks
from gwpdet.populations.joint_spins import chi_eff_of
from gwpdet.populations.peaks import Peak
from gwpdet.populations.protocol import VARIABLES, Cell, Distribution, Draws, Span
from gwpdet.populations.variables import LIMITS, log_to_standard, values_of

_LARGEST_LOG = 300.0  # the square of f must be finite
_ROUNDING = 1e-6  # a binary that was drawn at a bound is still inside after a trip through the detector frame
_TYPICAL_QUANTILES = (0.5, 0.9)  # among draws in order of primary mass, for the binaries that the scan goes through
_FLAT_SHARE = 1e-4  # of the redshifts' proposal, so that an f that does not vanish at z = 0 has finite variance


@dataclass(frozen=True, eq=False)
class BoundedDensity(Distribution):
    xp: Namespace
    cosmology: Cosmology
    function: Callable[[dict[str, Array]], Array]
    bounds: Mapping[str, Span]

    needs_adaptation = True

    @property
    def variables(self) -> set[str]:
        return set(VARIABLES)

    @property
    def stated_variables(self) -> list[str]:
        return list(self.bounds)

    @property
    def z_max(self) -> float:
        return self.bounds["redshift"][1]

    @property
    def has_isotropic_tilts(self) -> bool:
        return not self.bounds.keys() & {"chi_eff", "cos_tilt_1"}

    def peaks(self) -> list[Peak]:
        """Its function's numbers must not be traced."""
        return self._scanned_peaks

    @cached_property
    def _scanned_peaks(self) -> list[Peak]:
        in_numpy = replace(self, xp=np)
        columns, weight = in_numpy.draw(pilot_points(0, 2**13, 0))
        if not weight.sum() > 0:
            return []
        by_mass = np.argsort(columns["mass_1_source"])
        rows = by_mass[np.searchsorted(np.cumsum(weight[by_mass]) / weight.sum(), _TYPICAL_QUANTILES)]
        values = values_of(self.bounds, Binaries.from_source_frame(np, self.cosmology, **columns)[rows])
        typical = [{name: float(column[row]) for name, column in values.items()} for row in range(len(rows))]
        return find_peaks(in_numpy._log_function_of_possible, self.bounds, typical)

    def _log_function_of_possible(self, values: dict[str, Array]) -> Array:
        """Return ln f, with each binary that cannot exist moved to the nearest that can. f may be undefined there."""
        if "mass_2_source" in values:
            values = values | {"mass_2_source": np.minimum(values["mass_2_source"], values["mass_1_source"])}
        if "chi_p" in values:
            ratio = (
                values["mass_ratio"] if "mass_ratio" in values else values["mass_2_source"] / values["mass_1_source"]
            )
            largest = isotropic_spins.largest_chi_p(np, values["chi_eff"], ratio)
            values = values | {"chi_p": np.minimum(values["chi_p"], largest)}
        return self._log_function(values)

    def notes(self) -> list[Note]:
        if not self.has_isotropic_tilts:
            return []
        assumed = "tilts are isotropic" if "a_1" in self.bounds else "spins are isotropic, with magnitudes uniform to 1"
        return [note("uniform_spins_assumed", f"The density's bounds leave them out, so the {assumed}.")]

    def mass_range(self) -> Span:
        low, high = self.bounds["mass_1_source"]
        is_in_ratio = "mass_ratio" in self.bounds
        return low * self.bounds["mass_ratio"][0] if is_in_ratio else self.bounds["mass_2_source"][0], high

    def primary_cdf(self, mass_1: Array) -> Array:
        columns, weight = self.draw(sobol_points(0, 2**18, 1))
        below = np.histogram(columns["mass_1_source"], [-1, *mass_1], weights=weight)[0].cumsum()
        return below / (weight.sum() or 1)

    def log_density(self, binaries: Binaries) -> Array:
        return self._log_function(values_of(self.bounds, binaries)) + log_to_standard(self.bounds, binaries)

    def draw(self, u: Points, proposal: Proposal | None = None, cell: Cell | None = None) -> Draws:
        mass_1, mass_2, mass_volume = self._masses(u, cell)
        spins, stated, spin_volume = self._spins(u, mass_2 / mass_1, cell)
        redshifts = self._proposed_redshifts(*self._span("redshift", cell and cell.redshift))
        quantile, z_weight = u["redshift"], 1.0
        if proposal:
            chi_eff = chi_eff_of(spins, mass_2 / mass_1)
            quantile, z_weight = proposal(redshifts).redshift_quantile(quantile, mass_1, mass_2, chi_eff)
        z, z_density = redshifts.quantile_and_density(quantile)
        columns = {"mass_1_source": mass_1, "mass_2_source": mass_2, "redshift": z, **spins}
        known = columns | stated | {"mass_ratio": mass_2 / mass_1}
        f = self.xp.exp(self._log_function({name: known[name] for name in self.bounds}))
        return columns, f * mass_volume * spin_volume * z_weight / self.xp.maximum(z_density, TINY)

    def redshift_slabs(self, low: float, high: float) -> list[Span]:
        low, high = self._span("redshift", (low, high))
        return [(low, high)] if high > low else []

    def _span(self, name: str, within: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
        """A variable's bounds, narrowed to any other limits. Where the two do not overlap, the ends are equal."""
        low, high = self.bounds.get(name, LIMITS[name])
        return (low, high) if within is None else (np.clip(within[0], low, high), np.clip(within[1], low, high))

    def _masses(self, u: Points, cell: Cell | None) -> tuple[Array, Array, Array]:
        """m1 and m2, and the volume in the function's own variables that each draw stands for."""
        low, high = self._span("mass_1_source", cell and cell.mass_1)
        mass_1 = low * (high / low) ** u["mass_1"]
        volume, partners = mass_1 * np.log(high / low), cell.partners(mass_1) if cell else (0.0, mass_1)
        xp = namespace_of(mass_1)
        if "mass_ratio" in self.bounds:
            low, high = (xp.clip(end / mass_1, *self.bounds["mass_ratio"]) for end in partners)
            return mass_1, mass_1 * xp.maximum(low + (high - low) * u["mass_2"], 1e-9), volume * (high - low)
        low, high = (xp.minimum(xp.clip(end, *self.bounds["mass_2_source"]), mass_1) for end in partners)
        mass_2 = xp.minimum(low * (high / low) ** u["mass_2"], mass_1)
        return mass_1, mass_2, volume * mass_2 * xp.log(high / low)

    def _spins(self, u: Points, q: Array, cell: Cell | None) -> tuple[dict[str, Array], dict[str, Array], Array]:
        """The four spin columns, any χ_eff and χ_p, and the volume that each draw stands for."""
        if "chi_eff" not in self.bounds:
            spins = {name: self._span(name)[0] + np.diff(self._span(name)) * u[name] for name in SPINS}
            return spins, {}, np.prod([np.diff(self.bounds[name]) for name in SPINS if name in self.bounds])
        xp, (low, high) = namespace_of(q), self._span("chi_eff", cell and cell.chi_eff)
        stated, volume = {"chi_eff": low + (high - low) * u["cos_tilt_1"]}, high - low
        if "chi_p" in self.bounds:  # no spins have the larger values, so those mergers count as undetected
            most = isotropic_spins.largest_chi_p(xp, stated["chi_eff"], q)
            low, high = (xp.minimum(end, most) for end in self.bounds["chi_p"])
            stated["chi_p"], volume = low + (high - low) * u["a_1"], volume * (high - low)
        return isotropic_spins.draw(xp, stated["chi_eff"], stated.get("chi_p"), q, u), stated, volume

    def _proposed_redshifts(self, low: float, high: float) -> d.Gridded:
        """Those of a rate that grows as (1 + z)², as a first guess."""
        xp, even = self.cosmology.xp, low + (high - low) * evenly_spaced(0, 1, 256)
        z = d.merge_nodes(np, low, high, even, d.log_spaced(np, max(low, 1e-4 * high), high, 256))
        mergers = self.cosmology.volume_element(z) * (1 + z)
        return d.Gridded(self.xp, self.xp.asarray(z), xp.log(mergers + _FLAT_SHARE * mergers[-1]))

    def _log_function(self, values: dict[str, Array]) -> Array:
        """The function sees only values within its bounds, and is zero for the rest."""
        xp, is_inside, held = self.xp, True, {}
        for name, (low, high) in self.bounds.items():
            own, margin = namespace_of(values[name]), _ROUNDING * (abs(low) + (high - low) / 100)
            is_inside &= (values[name] >= low - margin) & (values[name] <= high + margin)
            held[name] = xp.asarray(own.clip(values[name], low, high))
        with np.errstate(divide="ignore", invalid="ignore"):  # ln 0 is welcome, and NaN is reported below
            result = self.function(dict(held))
        _require_usable(result, held, is_inside)
        result = xp.asarray(result, dtype=float)
        return xp.where(is_inside, xp.where(result == np.inf, np.nan, xp.maximum(result, LOG_ZERO)), LOG_ZERO)


def _require_usable(result: Array, values: dict[str, Array], is_inside: Array) -> None:
    def refusal(what: str, row: int, fault: FaultCode) -> InvalidInputError:
        known = (f"{name} = {float(x[row]):.6g}" for name, x in values.items() if len(x) and not is_tracer(x[row]))
        where = ", ".join(known)
        message = f"its function {what}{f', as at {where}' if where else ''}"
        return InvalidInputError(message, field="population", fault=fault)

    shape = values["redshift"].shape
    if (own := getattr(result, "shape", None) or np.shape(result)) != shape:
        raise refusal(
            f"must return ln f for each binary, of shape {shape}, and returned one of shape {own}", 0, "wrong_type"
        )
    if is_tracer(result) or is_tracer(is_inside):
        return
    result = np.asarray(result, dtype=float)
    if (bad := np.flatnonzero(~(result <= _LARGEST_LOG) & np.asarray(is_inside))).size:
        advice = "ln f must be −inf where f is zero, and otherwise a number below 300"
        what = f"returned {result[bad[0]]:g} for {len(bad):,} of {len(result):,} binaries ({advice})"
        raise refusal(what, bad[0], "out_of_range")
