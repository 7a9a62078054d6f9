"""What is said of binaries that are lighter than any template of the catalogues' searches.

The network gives a number for them, but no search that it stands for could have found them as it would heavier ones.
"""

from gwpdet.answers import note
from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError
from gwpdet.network.observation import LIGHTEST_SEARCHED_CHIRP_MASS, Observation

LARGEST_UNSEARCHED_SHARE = 0.01  # of the detections behind any one figure
_LIMIT = f"a detector-frame chirp mass of {LIGHTEST_SEARCHED_CHIRP_MASS} solar, where the searches' templates end"
UNSEARCHED_NOTE = note("below_template_bank", f"Binaries below {_LIMIT}, have no answer.")


def require_searched_in_each_run(model: Observation, unsearched: Array, efficiencies: Array, field: str) -> None:
    """Refuse a population if too much of its ξ lies below the template bank, in any run of a `model`.

    `unsearched` is that part of each run's ξ, and `efficiencies` the whole. The error blames the `field`.
    """
    for run, part, whole in zip(model.runs, unsearched, efficiencies, strict=True):
        require_searched(part / (whole or 1), f"in {run.name}", field)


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
