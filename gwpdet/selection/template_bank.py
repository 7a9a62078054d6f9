"""The note and the errors for binaries that are lighter than any template of the catalogues' searches.

The network gives a number for them, but no search that it stands for could have found them as it would heavier ones.
"""

from gwpdet.answers import note
from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError
from gwpdet.network.observation import LIGHTEST_SEARCHED_CHIRP_MASS, Observation

# A figure has no answer if more than this share of its detections lies below the template bank.
LARGEST_UNSEARCHED_SHARE = 0.01

_EDGE_OF_THE_BANK = (
    f"a detector-frame chirp mass of {LIGHTEST_SEARCHED_CHIRP_MASS} solar, where the searches' templates end"
)
UNSEARCHED_NOTE = note("below_template_bank", f"Binaries below {_EDGE_OF_THE_BANK}, have no answer.")


def require_searched_in_each_run(model: Observation, unsearched: Array, efficiencies: Array, field: str) -> None:
    """Raise an error if too much of a population's ξ lies below the template bank, in any one run.

    Args:
        model: The observing run, or sum of runs.
        unsearched: The part of each run's ξ that lies below its template bank, of shape (runs,).
        efficiencies: The whole of each run's ξ, of shape (runs,).
        field: The part of the request that the error blames.
    """
    for run, unsearched_part, efficiency in zip(model.runs, unsearched, efficiencies, strict=True):
        share = unsearched_part / (efficiency or 1)
        require_searched(share, f"in {run.name}", field)


def require_searched(share: float, whose: str, field: str) -> None:
    """Raise an error if too large a share of a total's detections lies below the template bank.

    Args:
        share: That share, from 0 to 1.
        whose: Words that say which detections these are, such as "in o4a".
        field: The part of the request that the error blames.
    """
    if share > LARGEST_UNSEARCHED_SHARE:
        message = (
            f"{share:.0%} of the detections {whose} would lie below {_EDGE_OF_THE_BANK}. Leave such binaries out, or "
            "choose a model that is cut on SNR. The searches dedicated to them are not modelled"
        )
        raise InvalidInputError(message, field=field, fault="out_of_range")
