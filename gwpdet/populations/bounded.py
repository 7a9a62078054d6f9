"""The distribution of a `Density`: even draws within its bounds, weighted by its function.

A draw's weight is f times the volume that the draw stands for, in the function's own variables. The draws know nothing
of f, so the sampler first adapts the points to it; see `drawing/adaptation.py`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.arrays import LOG_ZERO, TINY, Array, Namespace, evenly_spaced, is_tracer, namespace_of
from gwpdet.binaries.table import SPINS, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.errors import FaultCode, InvalidInputError
from gwpdet.populations import isotropic_spins
from gwpdet.populations.distributions import Gridded, log_spaced, merge_nodes
from gwpdet.populations.drawing.importance import Proposal
from gwpdet.populations.drawing.points import Points, pilot_points, sobol_points
from gwpdet.populations.drawing.scan import find_peaks
from gwpdet.populations.joint_spins import chi_eff_of
from gwpdet.populations.peaks import Peak
from gwpdet.populations.protocol import STANDARD_VARIABLES, Cell, Distribution, Span, WeightedColumns
from gwpdet.populations.variables import LIMITS, log_to_standard, values_of

_LARGEST_LOG = 300.0  # the square of f must be finite
_ROUNDING = 1e-6  # a binary that was drawn at a bound is still inside after a trip through the detector frame
_SMALLEST_MASS_RATIO = 1e-9  # the bounds may start at q = 0, but a body must have some mass

_CDF_DRAWS = 2**18  # for the histogram of primary masses
_SCAN_DRAWS = 2**13  # among which the typical binaries are chosen, for the scan for peaks to go through
_TYPICAL_QUANTILES = (0.5, 0.9)  # of the primary mass, at which those binaries lie

# The proposal for redshifts has this many evenly spaced nodes. It has as many again that are spaced evenly in ln z,
# down to this fraction of the highest redshift.
_REDSHIFT_NODES = 256
_NEAREST_NODE = 1e-4
# This share of its farthest value is added at every redshift, so that an f that does not vanish at z = 0 has finite
# variance.
_FLAT_SHARE = 1e-4


class _DrawnMasses(NamedTuple):
    """Source-frame masses in solar masses, and the volume in the function's mass variables that each stands for."""

    mass_1: Array
    mass_2: Array
    volume: Array


class _DrawnSpins(NamedTuple):
    """Spins, and the volume in the function's spin variables that each draw stands for."""

    columns: dict[str, Array]  # both magnitudes and both cosine tilts
    effective_spins: dict[str, Array]  # chi_eff and chi_p, if the function is written in them
    volume: Array


@dataclass(frozen=True, eq=False)
class BoundedDensity(Distribution):
    """A user's function as a distribution. `Density.build` makes one. Its methods are documented on `Distribution`.

    Args:
        xp: numpy or jax.numpy, whichever the function's arrays are to be.
        cosmology: The cosmology in which the redshifts are drawn.
        function: Takes a column for each variable in `bounds`, and returns ln f for each binary.
        bounds: The lowest and highest value of each of the function's variables. Masses are in solar masses.
    """

    xp: Namespace
    cosmology: Cosmology
    function: Callable[[dict[str, Array]], Array]
    bounds: Mapping[str, Span]

    needs_adaptation = True

    @property
    def variables(self) -> set[str]:
        return set(STANDARD_VARIABLES)

    @property
    def stated_variables(self) -> list[str]:
        return list(self.bounds)

    @property
    def z_max(self) -> float:
        return self.bounds["redshift"][1]

    @property
    def has_isotropic_tilts(self) -> bool:
        return "chi_eff" not in self.bounds and "cos_tilt_1" not in self.bounds

    def notes(self) -> list[Note]:
        if not self.has_isotropic_tilts:
            return []
        assumed = "tilts are isotropic" if "a_1" in self.bounds else "spins are isotropic, with magnitudes uniform to 1"
        return [note("uniform_spins_assumed", f"The density's bounds leave them out, so the {assumed}.")]

    def mass_range(self) -> Span:
        lightest_primary, heaviest_primary = self.bounds["mass_1_source"]
        if "mass_ratio" in self.bounds:
            lightest_secondary = lightest_primary * self.bounds["mass_ratio"][0]
        else:
            lightest_secondary = self.bounds["mass_2_source"][0]
        return lightest_secondary, heaviest_primary

    def primary_cdf(self, mass_1: Array) -> Array:
        columns, weight = self.draw(sobol_points(0, _CDF_DRAWS, 1))
        edges = [-1, *mass_1]  # the first is below every mass
        weight_in_bins, _ = np.histogram(columns["mass_1_source"], edges, weights=weight)
        total_weight = weight.sum() or 1  # f may be zero everywhere
        return weight_in_bins.cumsum() / total_weight

    def redshift_slabs(self, low: float, high: float) -> list[Span]:
        low, high = self._span("redshift", within=(low, high))
        return [(low, high)] if high > low else []

    def log_density(self, binaries: Binaries) -> Array:
        log_f = self._log_function(values_of(self.bounds, binaries))
        return log_f + log_to_standard(self.bounds, binaries)

    def draw(self, u: Points, proposal: Proposal | None = None, cell: Cell | None = None) -> WeightedColumns:
        mass_1, mass_2, mass_volume = self._draw_masses(u, cell)
        q = mass_2 / mass_1
        spins = self._draw_spins(u, q, cell)

        redshifts = self._proposed_redshifts(cell)
        if proposal is None:
            z_quantile = u["redshift"]
            z_weight = 1.0
        else:
            chi_eff = chi_eff_of(spins.columns, q)
            z_quantile, z_weight = proposal(redshifts).redshift_quantile(u["redshift"], mass_1, mass_2, chi_eff)
        z, z_density = redshifts.quantile_and_density(z_quantile)

        columns = {"mass_1_source": mass_1, "mass_2_source": mass_2, "redshift": z, **spins.columns}
        all_variables = columns | spins.effective_spins | {"mass_ratio": q}
        f = self.xp.exp(self._log_function({name: all_variables[name] for name in self.bounds}))
        weight = f * mass_volume * spins.volume * z_weight / self.xp.maximum(z_density, TINY)
        return columns, weight

    def _span(self, name: str, within: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
        """Return a variable's bounds, narrowed to any limits `within`. Where the two do not overlap, the ends meet."""
        low, high = self.bounds.get(name, LIMITS[name])
        if within is None:
            return low, high
        return np.clip(within[0], low, high), np.clip(within[1], low, high)

    def _draw_masses(self, u: Points, cell: Cell | None) -> _DrawnMasses:
        """Draw m1 evenly in its logarithm. Then draw q evenly, or m2 evenly in its logarithm, whichever f is in."""
        low_m1, high_m1 = self._span("mass_1_source", within=cell.mass_1 if cell else None)
        mass_1 = low_m1 * (high_m1 / low_m1) ** u["mass_1"]
        primary_volume = mass_1 * np.log(high_m1 / low_m1)

        xp = namespace_of(mass_1)
        lightest_partner, heaviest_partner = cell.partners(mass_1) if cell else (0.0, mass_1)
        if "mass_ratio" in self.bounds:
            low_q = xp.clip(lightest_partner / mass_1, *self.bounds["mass_ratio"])
            high_q = xp.clip(heaviest_partner / mass_1, *self.bounds["mass_ratio"])
            q = xp.maximum(low_q + (high_q - low_q) * u["mass_2"], _SMALLEST_MASS_RATIO)
            return _DrawnMasses(mass_1, mass_1 * q, primary_volume * (high_q - low_q))

        low_m2 = xp.minimum(xp.clip(lightest_partner, *self.bounds["mass_2_source"]), mass_1)
        high_m2 = xp.minimum(xp.clip(heaviest_partner, *self.bounds["mass_2_source"]), mass_1)
        mass_2 = xp.minimum(low_m2 * (high_m2 / low_m2) ** u["mass_2"], mass_1)
        return _DrawnMasses(mass_1, mass_2, primary_volume * mass_2 * xp.log(high_m2 / low_m2))

    def _draw_spins(self, u: Points, q: Array, cell: Cell | None) -> _DrawnSpins:
        """Draw the function's spin variables evenly, and the rest as they are for isotropic spins."""
        if "chi_eff" in self.bounds:
            return self._draw_effective_spins(u, q, cell)
        columns = {}
        volume = 1.0
        for name in SPINS:
            low, high = self._span(name)
            columns[name] = low + (high - low) * u[name]
            if name in self.bounds:
                volume *= high - low
        return _DrawnSpins(columns, {}, volume)

    def _draw_effective_spins(self, u: Points, q: Array, cell: Cell | None) -> _DrawnSpins:
        """Draw χ_eff and any χ_p evenly, from two of the four spin coordinates, and then spins that have them."""
        xp = namespace_of(q)
        low, high = self._span("chi_eff", within=cell.chi_eff if cell else None)
        chi_eff = low + (high - low) * u["cos_tilt_1"]
        effective_spins = {"chi_eff": chi_eff}
        volume = high - low

        if "chi_p" in self.bounds:
            # No spins have a larger χ_p, so any mergers that f puts there count as undetected.
            largest_chi_p = isotropic_spins.largest_chi_p(xp, chi_eff, q)
            low, high = (xp.minimum(end, largest_chi_p) for end in self.bounds["chi_p"])
            effective_spins["chi_p"] = low + (high - low) * u["a_1"]
            volume = volume * (high - low)

        columns = isotropic_spins.draw(xp, chi_eff, effective_spins.get("chi_p"), q, u)
        return _DrawnSpins(columns, effective_spins, volume)

    def _proposed_redshifts(self, cell: Cell | None) -> Gridded:
        """Return a first guess at the distribution of redshifts: that of a merger rate that grows as (1 + z)²."""
        low, high = self._span("redshift", within=cell.redshift if cell else None)
        even_nodes = low + (high - low) * evenly_spaced(0, 1, _REDSHIFT_NODES)
        nearby_nodes = log_spaced(np, max(low, _NEAREST_NODE * high), high, _REDSHIFT_NODES)
        z = merge_nodes(np, low, high, even_nodes, nearby_nodes)
        mergers = self.cosmology.volume_element(z) * (1 + z)
        log_mergers = self.cosmology.xp.log(mergers + _FLAT_SHARE * mergers[-1])
        return Gridded(self.xp, self.xp.asarray(z), log_mergers)

    def peaks(self) -> list[Peak]:
        """Return the peaks that a scan of the function finds. JAX must not be tracing the function's numbers."""
        return self._scanned_peaks

    @cached_property
    def _scanned_peaks(self) -> list[Peak]:
        in_numpy = replace(self, xp=np)
        return find_peaks(in_numpy._log_function_at_nearest_possible, self.bounds, in_numpy._typical_binaries())

    def _typical_binaries(self) -> list[dict[str, float]]:
        """Return the function's variables for a few binaries where f is large, or for none if no draw finds f > 0."""
        columns, weight = self.draw(pilot_points(0, _SCAN_DRAWS, 0))
        if not weight.sum() > 0:
            return []
        by_mass = np.argsort(columns["mass_1_source"])
        share_below = np.cumsum(weight[by_mass]) / weight.sum()
        rows = by_mass[np.searchsorted(share_below, _TYPICAL_QUANTILES)]
        binaries = Binaries.from_source_frame(np, self.cosmology, **columns)[rows]
        values = values_of(self.bounds, binaries)
        return [{name: float(column[row]) for name, column in values.items()} for row in range(len(binaries))]

    def _log_function_at_nearest_possible(self, values: dict[str, Array]) -> Array:
        """Return ln f, with each binary that cannot exist moved to the nearest that can. f may be undefined there."""
        values = dict(values)
        if "mass_2_source" in values:
            values["mass_2_source"] = np.minimum(values["mass_2_source"], values["mass_1_source"])
        if "chi_p" in values:
            q = values["mass_ratio"] if "mass_ratio" in values else values["mass_2_source"] / values["mass_1_source"]
            largest_chi_p = isotropic_spins.largest_chi_p(np, values["chi_eff"], q)
            values["chi_p"] = np.minimum(values["chi_p"], largest_chi_p)
        return self._log_function(values)

    def _log_function(self, values: dict[str, Array]) -> Array:
        """Return ln f, which is LOG_ZERO outside the bounds. The user's function sees only values within them."""
        xp = self.xp
        is_inside = True
        clipped = {}
        for name, (low, high) in self.bounds.items():
            column = values[name]
            margin = _ROUNDING * (abs(low) + (high - low) / 100)
            is_inside &= (column >= low - margin) & (column <= high + margin)
            # A column that JAX does not trace is clipped by NumPy, once, and not at every step of a fit.
            clipped[name] = xp.asarray(namespace_of(column).clip(column, low, high))

        with np.errstate(divide="ignore", invalid="ignore"):  # ln 0 is welcome, and NaN is reported below
            log_f = self.function(dict(clipped))  # a copy, in case the function changes the mapping
        _require_usable(log_f, clipped, is_inside)

        log_f = xp.asarray(log_f, dtype=float)
        # Under tracing, +inf could not be refused above. As NaN, it cannot pass for an answer.
        log_f = xp.where(log_f == np.inf, np.nan, xp.maximum(log_f, LOG_ZERO))
        return xp.where(is_inside, log_f, LOG_ZERO)


def _require_usable(log_f: Array, values: dict[str, Array], is_inside: Array) -> None:
    """Raise an error if a user's function returned the wrong shape, or NaN or too large a number within its bounds."""
    expected_shape = values["redshift"].shape
    shape = getattr(log_f, "shape", None) or np.shape(log_f)
    if shape != expected_shape:
        problem = f"must return ln f for each binary, of shape {expected_shape}, and returned one of shape {shape}"
        raise _function_error(problem, "wrong_type", values, row=0)
    if is_tracer(log_f) or is_tracer(is_inside):
        return

    log_f = np.asarray(log_f, dtype=float)
    is_usable = log_f <= _LARGEST_LOG  # false for NaN too
    bad_rows = np.flatnonzero(~is_usable & np.asarray(is_inside))
    if bad_rows.size:
        advice = f"ln f must be −inf where f is zero, and otherwise a number below {_LARGEST_LOG:g}"
        problem = f"returned {log_f[bad_rows[0]]:g} for {len(bad_rows):,} of {len(log_f):,} binaries ({advice})"
        raise _function_error(problem, "out_of_range", values, row=bad_rows[0])


def _function_error(problem: str, fault: FaultCode, values: dict[str, Array], row: int) -> InvalidInputError:
    """Return the error for a `problem` with a user's function, which shows the binary in this `row` as an example."""
    example = [
        f"{name} = {float(column[row]):.6g}"
        for name, column in values.items()
        if len(column) and not is_tracer(column[row])
    ]
    message = f"its function {problem}"
    if example:
        message += f", as at {', '.join(example)}"
    return InvalidInputError(message, field="population", fault=fault)
