"""Fit a stored network's correction to the found rows of one campaign, and draw plausible versions of it."""

import numpy as np

from gwpdet.arrays import Array
from gwpdet.cosmology import Cosmology
from gwpdet.injections.campaign import InjectionCampaign
from gwpdet.populations.drawing.points import sobol_blocks
from gwpdet.selection.sampling import Sampler
from gwpdet_training.calibrate.parent import FittedParent
from gwpdet_training.calibrate.stored_network import StoredNetwork
from gwpdet_training.reach import correction
from gwpdet_training.reach.likelihoods import FoundRows
from gwpdet_training.reach.orientations import without_orientation
from gwpdet_training.reach.posterior import find_posterior, plausible_moves
from gwpdet_training.reach.thresholds import THRESHOLD_ROWS

# The fractional error in any volume that remains however many rows there are. The correction is smooth, and leaves the
# simulation's dependence on the angles as it is.
LEVEL_ERROR = 0.01

# The integral over the parent takes quasi-random draws, and more of them the more rows there are to compare it with.
_DRAWS_PER_ROW = 4
_FEWEST_DRAWS, _MOST_DRAWS = 2**18, 2**21
_MOST_STEPS = 40
_SEED = 1  # The check draws with seed 0, so the two share no noise.


def fit_correction(stored: StoredNetwork, campaign: InjectionCampaign, cosmology: Cosmology) -> Array:
    """Return the correction's coefficients, for the best fit and then for each draw.

    The prior is centred on the stored correction, and is as wide as in training. The figures that the stored one was
    fitted to may come from these same injections, so they are not counted again.

    Args:
        stored: The network and its present correction.
        campaign: The injections, found at the model's own threshold.
        cosmology: The cosmology of their redshifts.
    """
    steps = stored.network.trunk.steps
    start = stored.coefficients[0].ravel().astype(float)
    terms = _likelihood_terms(stored, campaign, cosmology)
    posterior = find_posterior(terms, start, steps.prior_root(), start, _MOST_STEPS)

    moves = plausible_moves(posterior.spread, LEVEL_ERROR * steps.volume_direction().ravel(), _SEED)
    coefficients = (posterior.best + moves.T).reshape(-1, *correction.SHAPE).astype(np.float32)
    # Rows that were found at one threshold say nothing of how another would act.
    coefficients[:, THRESHOLD_ROWS] = stored.coefficients[:, THRESHOLD_ROWS]
    return coefficients


def _likelihood_terms(stored: StoredNetwork, campaign: InjectionCampaign, cosmology: Cosmology) -> list[FoundRows]:
    """Return ln L in parts, each with a share of the rows and of the draws, which keeps its Jacobian small."""
    parent = FittedParent(campaign, stored.model, cosmology)
    found = campaign.found_only()
    rows = without_orientation(found.binaries)
    weights = parent.weights(found)
    information = weights.sum() / np.square(weights).sum()  # Uneven weights tell less than their sum suggests.

    wanted_draws = 2 ** int(np.ceil(np.log2(_DRAWS_PER_ROW * len(rows))))
    draw_count = int(np.clip(wanted_draws, _FEWEST_DRAWS, _MOST_DRAWS))
    # The file's volume is for its own time. The model's may differ from that by rounding.
    generated = campaign.generated * stored.model.observing_time_yr / campaign.time_yr
    sampler = Sampler.for_model(stored.model, cosmology, "importance")
    blocks = [sampler.draw(parent.broad, points) for points, _ in sobol_blocks(_SEED, draw_count)]

    terms = []
    for number, (draws, draw_weights) in enumerate(blocks):
        share = slice(number, None, len(blocks))
        exposure = information * generated * draw_weights * parent.factor(draws) / draw_count
        at_rows = stored.response("averaged", rows[share])
        at_draws = stored.response("averaged", draws)
        terms.append(FoundRows(0, at_rows, information * weights[share], at_draws, exposure))
    return terms
