"""A power law in redshift never turns over. A forecast sees past any usual end, so there the user must choose one."""

from gwpdet.errors import InvalidInputError
from gwpdet.populations.reference import FORECAST_POPULATIONS

LARGEST_SHARE_PAST_THE_END = 0.01


def missing_end(cause: str, field: str) -> InvalidInputError:
    """Return the error for a rate that has no z_max, in a forecast whose answer hangs on one.

    Args:
        cause: What shows that the end matters, as a clause.
        field: "population" or "hyperparameters", or the option that holds a redshift model.
    """
    if field == "population":
        remedy = f'use {", ".join(FORECAST_POPULATIONS)}, or give its "redshift" a z_max of your own'
    elif field == "hyperparameters":
        remedy = f"use one of the populations {', '.join(FORECAST_POPULATIONS)}, or add a z_max of your own"
    else:
        remedy = "use madau_dickinson, as the populations forecast_bbh and the like do, or add a z_max of your own"
    message = f"its rate is a power law, which never turns over, and {cause}; {remedy}"
    return InvalidInputError(message, field=field, fault="missing")


def require_an_end_that_does_not_matter(share_beyond: float, z_max: float, model_name: str, field: str) -> None:
    """Refuse a rate whose assumed end changes a forecast's detections.

    Args:
        share_beyond: The share of the detections that would lie past that end, if the rate went on.
        z_max: The redshift at which the rate usually ends.
        model_name: The forecast.
        field: The part of the request that holds the rate.
    """
    if share_beyond > LARGEST_SHARE_PAST_THE_END:
        cause = (
            f"about {share_beyond:.0%} of its detections in {model_name} would lie past its usual end at z = {z_max:g}"
        )
        raise missing_end(cause, field)
