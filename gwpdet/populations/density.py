"""`Density`: a population that the user gives as a function, with the checks on its bounds.

The distribution that it builds is in `bounded.py`.
"""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any, Self

import numpy as np

from gwpdet.arrays import Array, Namespace
from gwpdet.cosmology import Cosmology
from gwpdet.errors import InvalidInputError, excerpt, suggestion
from gwpdet.populations.bounded import BoundedDensity
from gwpdet.populations.parameters import NumberPath
from gwpdet.populations.protocol import Distribution, Span
from gwpdet.populations.variables import LIMITS, SPIN_SETS, SPIN_VARIABLES
from gwpdet.schema import has_unit, in_unit

# The bounds must name one variable from each of these.
_REQUIRED_VARIABLES = (("mass_1_source",), ("mass_ratio", "mass_2_source"), ("redshift",))


class Density:
    """A population given by ln f, where f is per unit of each variable. It works wherever `population` does.

    **f must itself include (dV_c/dz) / (1 + z).** This one is R(z) = 17 (1 + z)^kappa mergers per Gpc³ and year, with
    primaries uniform from 10 to 50 solar masses and mass ratios uniform from 0.5 to 1:

        def log_density(binaries, kappa, cosmology):
            z = binaries["redshift"]
            return np.log(17 / 40 / 0.5 * (1 + z) ** kappa * cosmology.volume_element(z) / (1 + z))

        density = Density(log_density, {"mass_1_source": (10, 50), "mass_ratio": (0.5, 1), "redshift": (0, 2)})
        Emulator("gwtc4").efficiency(population=density.at(kappa=2.7)).efficiency

    f is not normalised for you, and `efficiency` is ∫ f P over the bounds. So it is ξ for a probability density, and
    the expected detections a year for a density of mergers a year, as here.

    Args:
        log_density: Takes a mapping from each name in `bounds` to an array, and then any parameters by name. It returns
            ln f for each binary, with −inf where f is zero. The arrays are NumPy's, or JAX's when it is traced. If it
            has an argument `cosmology`, it is given the one in use, with `volume_element(z)` for dV_c/dz in Gpc³ and
            `luminosity_distance(z)` in Gpc.
        bounds: The lowest and highest value of each variable. f is zero outside them. The variables are
            `mass_1_source` in solar masses; `mass_ratio`, or `mass_2_source` in solar masses; `redshift`; and
            optionally `chi_eff`, with or without `chi_p`, or `a_1` and `a_2`, with or without `cos_tilt_1` and
            `cos_tilt_2`. Spins that are left out are isotropic, with magnitudes uniform to 1.
    """

    def __init__(self, log_density: Callable[..., Array], bounds: Mapping[str, Any]) -> None:
        if not callable(log_density):
            raise InvalidInputError(f"must be a function, not {excerpt(log_density)}", field="log_density")
        self.log_density = log_density
        self.bounds = _checked_bounds(bounds)
        self.parameters: dict[str, Any] = {}

    def at(self, **parameters: Any) -> Self:
        """Return the same density, with values for its function's parameters. This one is left as it is.

        Args:
            **parameters: They are passed to the function by name, beside any that were set before. JAX may trace them.
        """
        density = copy.copy(self)
        density.parameters = self.parameters | parameters
        return density

    def __repr__(self) -> str:
        name = getattr(self.log_density, "__name__", type(self.log_density).__name__)
        return f"Density({name}, {self.bounds}).at(**{self.parameters})"

    def build(self, xp: Namespace, cosmology: Cosmology) -> Distribution:
        """Return the distribution that the density describes, or raise an error if its function lacks a parameter.

        Args:
            xp: numpy or jax.numpy.
            cosmology: It is passed to the function, if that has an argument `cosmology`.
        """
        signature = inspect.signature(self.log_density)
        arguments = self.parameters
        if "cosmology" in signature.parameters:
            arguments = {"cosmology": cosmology} | arguments
        try:
            signature.bind({}, **arguments)  # the empty mapping stands for the binaries
        except TypeError as error:
            message = f"its function cannot be called: {error}. Give its parameters with density.at(name=value)"
            raise InvalidInputError(message, field="population") from None
        return BoundedDensity(xp, cosmology, lambda binaries: self.log_density(binaries, **arguments), self.bounds)

    def differentiable_numbers(self) -> Iterator[tuple[NumberPath, float]]:
        """Yield the path and the value of each number that `gradient` has a derivative by.

        Those are the parameters that are numbers, and the numbers in those that are lists or one-dimensional arrays.
        """
        for name, value in self.parameters.items():
            items: dict[NumberPath, Any]
            if isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1:
                items = {(name, index): item for index, item in enumerate(value)}
            else:
                items = {(name,): value}
            for path, item in items.items():
                number = _as_plain_number(item)
                if number is not None:
                    yield path, number

    def range_of(self, path: NumberPath) -> Span:
        """Return no limits for the number at `path`, as only the function knows which values are possible."""
        return -np.inf, np.inf

    def is_of_spins(self, path: NumberPath) -> bool:
        """Return False, as only the function knows whether the number at `path` describes the spins."""
        return False

    def with_value(self, path: NumberPath, value: Any) -> Self:
        """Return a copy with one number changed.

        Args:
            path: The parameter's name, followed by an index if the parameter is a list or an array.
            value: The number's new value.
        """
        name = str(path[0])
        if len(path) == 1:
            return self.at(**{name: value})
        numbers = np.array(self.parameters[name], dtype=float)
        numbers[int(path[1])] = value
        was_a_list = isinstance(self.parameters[name], list | tuple)
        return self.at(**{name: numbers.tolist() if was_a_list else numbers})

    def conditions(self) -> Iterator[Any]:
        """Yield no conditions, as only the function knows which parameters are possible."""
        return iter(())


def _as_plain_number(value: Any) -> float | None:
    """Return a real number, or an array with no axes, as a float. Return None for anything else, such as a switch."""
    if getattr(value, "ndim", None) == 0 and not has_unit(value):
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    return None


def _checked_bounds(users_bounds: Mapping[str, Any]) -> dict[str, Span]:
    """Return the bounds as floats, in the order of LIMITS, or raise an error that says what is wrong with them."""
    if not isinstance(users_bounds, Mapping):
        raise InvalidInputError("must map each variable to its lowest and highest value", field="bounds")
    bounds = {name: _checked_span(name, ends) for name, ends in users_bounds.items()}

    for choices in _REQUIRED_VARIABLES:
        if not any(name in bounds for name in choices):
            raise InvalidInputError(f"missing; give {' or '.join(choices)}", field="bounds", fault="missing")
    if "mass_2_source" in bounds:
        if "mass_ratio" in bounds:
            message = "f is a density in mass_ratio or in mass_2_source; give one of them"
            raise InvalidInputError(message, field="bounds")
        lightest_secondary, _ = bounds["mass_2_source"]
        _, heaviest_primary = bounds["mass_1_source"]
        if lightest_secondary >= heaviest_primary:
            raise InvalidInputError("is empty, as m2 is at most m1", field="bounds.mass_2_source")
    _require_a_set_of_spins(bounds.keys() & SPIN_VARIABLES)
    return {name: bounds[name] for name in LIMITS if name in bounds}


def _require_a_set_of_spins(spins: set[str]) -> None:
    """Raise an error unless these spin variables are one of the SPIN_SETS that a density can be written in."""
    if any(spins == set(spin_set) for spin_set in SPIN_SETS):
        return
    larger_sets = [spin_set for spin_set in SPIN_SETS if spins < set(spin_set)]
    if larger_sets:
        missing = [name for name in larger_sets[0] if name not in spins]
        cause = f"{' and '.join(missing)} is missing"
    else:
        cause = "these do not go together"
    choices = "chi_eff, with or without chi_p, or a_1 and a_2, with or without cos_tilt_1 and cos_tilt_2"
    raise InvalidInputError(f"has {', '.join(sorted(spins))}, and {cause}; give {choices}", field="bounds")


def _checked_span(name: str, ends: Any) -> Span:
    """Return one variable's lowest and highest value as floats, with any astropy quantity converted."""
    field = f"bounds.{name}"
    if name not in LIMITS:
        # Other codes write mass_1 for our mass_1_source.
        likely_name = f"{name}_source" if f"{name}_source" in LIMITS else str(name)
        message = f"is not one of {list(LIMITS)}{suggestion(likely_name, LIMITS)}"
        raise InvalidInputError(message, field=field, fault="unknown_field")

    unit = "solMass" if name.endswith("_source") else ""
    try:
        low, high = map(float, in_unit(ends, unit))
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"must be two numbers, the lowest and the highest ({error})", field=field) from None
    if not low < high:
        raise InvalidInputError(f"is empty: {low:g} is not below {high:g}", field=field)
    lowest, highest = LIMITS[name]
    if low < lowest or high > highest:
        raise InvalidInputError(f"must lie from {lowest:g} to {highest:g}", field=field, fault="out_of_range")
    return low, high
