"""What is said of binaries that are lighter than any template of the catalogues' searches.

The network gives a number for them, but no search that it stands for could have found them as it would heavier ones.
"""

from gwpdet.answers import note
from gwpdet.errors import InvalidInputError
from gwpdet.network.observation import LIGHTEST_SEARCHED_CHIRP_MASS

LARGEST_UNSEARCHED_SHARE = 0.01  # of the detections behind any one figure
_LIMIT = f"a detector-frame chirp mass of {LIGHTEST_SEARCHED_CHIRP_MASS} solar, where the searches' templates end"
UNSEARCHED_NOTE = note("below_template_bank", f"Binaries below {_LIMIT}, have no answer.")


def require_searched(share: float, whose: str, field: str) -> None:
    """Refuse a total if too large a share of its detections lies below the template bank.

    Args:
        share: That share, from 0 to 1.
        whose: What the detections are of, such as "in o4a".
        field: The part of the request to blame.
    """
    if share > LARGEST_UNSEARCHED_SHARE:
        message = (
            f"{share:.0%} of the detections {whose} would lie below {_LIMIT}. Leave such binaries out, or choose a "
            "model that is cut on SNR. The searches dedicated to them are not modelled"
        )
        raise InvalidInputError(message, field=field, fault="out_of_range")
