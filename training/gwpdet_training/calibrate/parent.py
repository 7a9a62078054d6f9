"""A stand-in for the population that a file's injections were drawn from, which the file does not state.

The likelihood of found injections needs a population that they can be reweighted to. Any that the file covers gives an
unbiased fit, but the nearer it is to their own, the more even the weights are, and the more each row tells. So a broad
population is multiplied by a smooth factor, which is fitted to the rows' own draw densities.
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.injections.campaign import InjectionCampaign
from gwpdet.injections.covered_region import CoveredRegion
from gwpdet.injections.parents import evenly_detected
from gwpdet.network.model import Model

_BROAD_SPINS = {"spin": {"model": "uniform"}, "tilt": {"model": "isotropic"}}
_MOST_ROWS = 100_000  # that the factor is fitted to
# ln of the factor is a sum of broken lines, one in each variable. Their knots lie at these quantiles of the rows.
_KNOT_SHARES = (0.0005, 0.005, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.995, 0.9995)


class FittedParent:
    """A density, in no particular normalisation, that follows a campaign's draws and is zero where it has none.

    It is zero outside the model's domain too. The network was not trained there, so those rows must not sway the fit.

    Args:
        campaign: The injections.
        model: The run that found them.
        cosmology: The cosmology of their redshifts.

    Attributes:
        broad: The broad population, which can be drawn from.
    """

    def __init__(self, campaign: InjectionCampaign, model: Model, cosmology: Cosmology) -> None:
        self._domain = model.domain
        self._region = CoveredRegion(campaign)
        lightest, _ = self._region.span("mass_2_source")
        _, heaviest = self._region.span("mass_1_source")
        _, farthest = self._region.span("redshift")
        heaviest = min(heaviest, self._domain.mass_max)
        self.broad = evenly_detected(model, cosmology, (lightest, heaviest), farthest, _BROAD_SPINS)

        usable = np.flatnonzero(campaign.found & np.isfinite(campaign.log_draw) & self._contains(campaign.binaries))
        rows = campaign.rows(np.random.default_rng(0).permutation(usable)[:_MOST_ROWS])
        self._knots = [np.unique(np.quantile(values, _KNOT_SHARES)) for values in _variables(rows.binaries)]
        lines = self._broken_lines(rows.binaries)
        log_ratio = rows.log_draw - self.broad.log_density(rows.binaries)
        self._heights = np.linalg.lstsq((lines.T @ lines).toarray(), lines.T @ log_ratio, rcond=1e-10)[0]

    def factor(self, binaries: Binaries) -> Array:
        """Return this density over that of `broad`, at some `binaries`."""
        return np.exp(self._broken_lines(binaries) @ self._heights) * self._contains(binaries)

    def weights(self, campaign: InjectionCampaign) -> Array:
        """Return this density over the draw density, for each row of a `campaign`."""
        return self.factor(campaign.binaries) * np.exp(self.broad.log_density(campaign.binaries) - campaign.log_draw)

    def _contains(self, binaries: Binaries) -> Array:
        return self._region.contains(binaries) & self._domain.contains(binaries)

    def _broken_lines(self, binaries: Binaries) -> sparse.csr_array:
        """Return the matrix that takes the heights at the knots to ln of the factor. Past the knots it is level."""
        blocks = []
        for values, knots in zip(_variables(binaries), self._knots, strict=True):
            with_double_ends = np.pad(knots, 1, mode="edge")
            blocks.append(BSpline.design_matrix(np.clip(values, knots[0], knots[-1]), with_double_ends, 1))
        return sparse.hstack(blocks, format="csr")


def _variables(binaries: Binaries) -> list[Array]:
    """Return the variables in which a campaign's density is a product, or nearly."""
    logarithms = np.log([binaries.mass_1_source, binaries.mass_2_source, 1 + binaries.redshift])
    return [*logarithms, binaries.a_1, binaries.a_2, binaries.cos_tilt_1, binaries.cos_tilt_2]
