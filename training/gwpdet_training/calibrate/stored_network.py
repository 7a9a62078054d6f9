"""A stored model's network, rebuilt from its weights so that it can be corrected and exported again."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self
from zipfile import BadZipFile

import numpy as np
import tensorflow as tf

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.errors import ModelError
from gwpdet.network.card import GraphKind
from gwpdet.network.features import feature_matrix, reach_features
from gwpdet.network.model import Model
from gwpdet_training.fitting import unpack
from gwpdet_training.reach.curve_fit import start_from_present_weights
from gwpdet_training.reach.graphs import CalibratedNetwork
from gwpdet_training.reach.heavy_fit import new_heavy_reach
from gwpdet_training.reach.isotropic import fit_isotropic
from gwpdet_training.reach.method import WORST_MISFITS
from gwpdet_training.reach.network import ReachNetwork
from gwpdet_training.reach.response import Response
from gwpdet_training.reach.thresholds import SHIFT_PER_LOG_FAR, SHIFT_PER_LOG_SNR
from gwpdet_training.recipe import ReachMethod, Simulation
from gwpdet_training.simulation.coverage import Coverage
from gwpdet_training.workspace import load_arrays

_PROBES = 4096
_SMALLEST_PROBED_RATIO = 0.05  # Where the waveform jumps, float32's own rounding can pass the export's tolerance.
_SAME_PROBABILITY = 1e-3
_ISOTROPIC_STEPS = 160_000  # at most


@dataclass(frozen=True)
class StoredNetwork:
    """A model, with the network that its graphs were exported from.

    Attributes:
        model: The model as it is stored.
        network: Its network.
        coefficients: Its correction, for the best fit and then for each draw.
        method: The settings that it was trained with.
    """

    model: Model
    network: ReachNetwork
    coefficients: Array
    method: ReachMethod

    @classmethod
    def load(cls, folder: Path) -> Self:
        """Read the model in a `folder`, and make sure that its weights are those of its graphs."""
        model = Model.load(folder)
        card = model.card
        if not (card.draws and "recipe" in card.provenance and (folder / "weights.npz").is_file()):
            raise ModelError(f"model {card.name!r} keeps no weights and draws to calibrate; train it again")

        recipe = card.provenance["recipe"]
        method = ReachMethod.parse(card.provenance.get("joint", recipe)["method"])
        coverage = Coverage(card.domain, Simulation.parse(recipe["simulation"]).lowest_frequency)
        network = ReachNetwork(coverage, card.ceiling, method.width, seed=0)
        mismatch = ModelError(f"model {card.name!r} has a weights.npz that is not its graphs'; copy or train it again")
        try:
            weights = load_arrays(folder / "weights.npz")
            unpack(network.trunk.trainable_variables, weights, "trunk")
            unpack(network.reach.trainable_variables, weights, "reach")
            if method.heavy:
                network.trunk.heavy = new_heavy_reach(coverage, seed=0)
                unpack(network.trunk.heavy.trainable_variables, weights, "heavy")
            for kind, head in network.heads.items():
                unpack(head.trainable_variables, weights, kind)
            stored = cls(model, network, weights["correction"], method)
        except (KeyError, ValueError, BadZipFile):
            raise mismatch from None

        probes = stored.probes()
        rebuilt = stored.response("full", probes).probability(stored.coefficients[0])
        if not np.allclose(rebuilt, model.run("full", probes), atol=_SAME_PROBABILITY):
            raise mismatch
        return stored

    @property
    def _shift_per_log(self) -> float:
        span = self.model.card.threshold_range
        return SHIFT_PER_LOG_SNR if span and span.option == "snr_threshold" else SHIFT_PER_LOG_FAR

    def response(self, kind: GraphKind, binaries: Binaries) -> Response:
        """Return P of some `binaries` in one `kind` of graph, at the model's own threshold, for any correction."""
        return Response(self.network, kind, binaries, 0.0, self._shift_per_log)

    def probes(self) -> Binaries:
        """Return binaries from all over the domain, each near the distance at which it is just detected."""
        at_one_gpc = self.network.trunk.coverage.draw(_PROBES, np.random.default_rng(0))
        features = tf.constant(feature_matrix(np, reach_features, at_one_gpc), tf.float32)
        log_reach = self.network.uncorrected_x(self.network.shared(features)).numpy()[0]
        probes = at_one_gpc.replace(luminosity_distance_gpc=np.exp(log_reach.astype(float) - 0.3))
        return probes[probes.mass_ratio > _SMALLEST_PROBED_RATIO]

    def graphs_with(self, coefficients: Array) -> dict[GraphKind, bytes]:
        """Return the model's graphs with another correction, whose `coefficients` are by draw.

        The correction acts ahead of the means over orientation, so they hold as they are. It depends on the spins, so
        the mean over tilts is fitted again. If that falls short of the averaging promise, quadrature takes its place.
        """
        heads = [kind for kind in self.network.heads if kind in self.model.graphs]
        if "isotropic" in heads and self._fit_isotropic(coefficients[0]) > WORST_MISFITS["isotropic"]:
            heads.remove("isotropic")
        graphs = CalibratedNetwork(self.network, coefficients, self._shift_per_log).graphs(heads, self.probes())
        return {"trunk": self.model.graphs["trunk"], **graphs}

    def _fit_isotropic(self, best_fit: Array) -> float:
        method = self.method.model_copy(update={"average_steps": _ISOTROPIC_STEPS})
        with TemporaryDirectory() as folder:
            checkpoint = Path(folder, "isotropic.npz")
            start_from_present_weights(self.network.heads["isotropic"], method.average_steps, checkpoint)
            return fit_isotropic(self.network, best_fit, method, seed=self._seed, checkpoint=checkpoint)

    @property
    def _seed(self) -> int:
        """The seed that the network was trained with. It gives the binaries that the heads were fitted at."""
        provenance = self.model.card.provenance
        return int(provenance.get("joint", provenance["recipe"])["seed"])
