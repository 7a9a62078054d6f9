"""The priors that bilby records beside its samples. They are parsed, and never evaluated as code."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_CALL = re.compile(r"\s*(?:\w+\.)*(\w+)\((.*)\)\s*", re.DOTALL)
_ARGUMENT = re.compile(r"\s*(\w+)\s*=(.*)", re.DOTALL)
# NumPy writes a number as np.float64(2.0), and astropy as <Quantity 67.9 km / (Mpc s)> or as 67.9 km / (Mpc s).
_WRITTEN_NUMBER = re.compile(rf"\s*(?:np\.\w+\(|<Quantity )?({_NUMBER})(?:\)\s*$|\s|$)")
_DEEPEST_NESTING = 4


@dataclass(frozen=True)
class BilbyPrior:
    """A prior, or an object among its settings such as a cosmology.

    Args:
        family: The name of its class, such as "UniformSourceFrame". A fixed value is a "DeltaFunction".
        settings: The arguments of that class, by name.
    """

    family: str
    settings: dict[str, Any] = field(default_factory=dict)


def parse_priors(recorded: Mapping[str, Any]) -> dict[str, BilbyPrior]:
    """Return the prior of each parameter that was sampled or fixed.

    Args:
        recorded: Each parameter's prior, as the text that PESummary keeps or the object in bilby's JSON.
    """
    priors = {}
    for name, record in recorded.items():
        if name.startswith("__"):  # bilby's own note of the dictionary's class
            continue
        prior = _parsed(record, depth=0)
        if isinstance(prior, float):
            prior = BilbyPrior("DeltaFunction", {"peak": prior})
        elif not isinstance(prior, BilbyPrior):
            prior = BilbyPrior(str(prior))
        # A constraint only cuts the prior's range, which does not change its density at the samples.
        if prior.family != "Constraint":
            priors[name] = prior
    return priors


def _parsed(record: Any, depth: int) -> Any:
    """Return a `record` as a number, a word or a BilbyPrior. One that is nested too deeply is None."""
    if depth > _DEEPEST_NESTING:
        return None
    if isinstance(record, str):
        return _from_text(record, depth)
    if isinstance(record, dict):
        return _from_json(record, depth)
    if isinstance(record, int | float) and not isinstance(record, bool):
        return float(record)
    return record


def _from_json(record: dict[str, Any], depth: int) -> Any:
    if "__astropy_quantity__" in record:
        return _parsed(record.get("value"), depth + 1)
    if "__cosmology__" in record:
        cosmology_class = record.get("cosmology")
        family = cosmology_class.get("__name__") if isinstance(cosmology_class, dict) else "LambdaCDM"
        settings = record
    else:
        family = record.get("__name__")
        settings = record.get("kwargs", {})
    return BilbyPrior(str(family), {name: _parsed(value, depth + 1) for name, value in settings.items()})


def _from_text(text: str, depth: int) -> Any:
    if number := _WRITTEN_NUMBER.match(text):
        return float(number[1])
    call = _CALL.fullmatch(text)
    if call is None:
        return text.strip().strip("'\"")
    settings = {}
    for argument in _split_at_outer_commas(call[2]):
        if named := _ARGUMENT.fullmatch(argument):
            settings[named[1]] = _parsed(named[2], depth + 1)
    return BilbyPrior(call[1], settings)


def _split_at_outer_commas(text: str) -> list[str]:
    """Split a call's arguments. Python's own parser cannot, because astropy's quantities are not written as Python."""
    arguments = [""]
    open_brackets = 0
    for piece in re.findall(r"""'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        if piece in ("(", "[", "{"):
            open_brackets += 1
        elif piece in (")", "]", "}"):
            open_brackets -= 1
        if piece == "," and open_brackets == 0:
            arguments.append("")
        else:
            arguments[-1] += piece
    return arguments
