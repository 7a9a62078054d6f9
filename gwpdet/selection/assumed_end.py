"""Refusing a merger rate whose end was assumed, where that end would change the answer.

A power law in redshift never turns over, so it is cut at a conventional z_max unless the user gives one. The real runs
see little past that. A forecast sees far past it, so there the user must choose the end.
"""

from gwpdet.errors import InvalidInputError
from gwpdet.populations.reference import FORECAST_POPULATIONS

# An assumed end is refused if more than this share of the detections would lie past it.
LARGEST_SHARE_PAST_THE_END = 0.01


def missing_end_error(cause: str, field: str) -> InvalidInputError:
    """Return the error for a rate that has no z_max, in a forecast whose answer depends on one.

    Args:
        cause: What shows that the end matters, as a clause.
        field: "population" or "hyperparameters", or the option that holds a redshift model.
    """
    forecast_populations = ", ".join(FORECAST_POPULATIONS)
    if field == "population":
        remedy = f'use {forecast_populations}, or give its "redshift" a z_max of your own'
    elif field == "hyperparameters":
        remedy = f"use one of the populations {forecast_populations}, or add a z_max of your own"
    else:
        remedy = "use madau_dickinson, as the populations forecast_bbh and the like do, or add a z_max of your own"
    message = f"its rate is a power law, which never turns over, and {cause}; {remedy}"
    return InvalidInputError(message, field=field, fault="missing")


def require_an_end_that_does_not_matter(share_beyond: float, z_max: float, model_name: str, field: str) -> None:
    """Raise an error if the assumed end of a rate changes a forecast's detections by more than 1%.

    Args:
        share_beyond: The share of the detections that would lie past that end, if the rate went on.
        z_max: The redshift at which the rate is assumed to end.
        model_name: The name of the forecast.
        field: The part of the request that holds the rate, which the error blames.
    """
    if share_beyond > LARGEST_SHARE_PAST_THE_END:
        cause = (
            f"about {share_beyond:.0%} of its detections in {model_name} would lie past its usual end at z = {z_max:g}"
        )
        raise missing_end_error(cause, field)
