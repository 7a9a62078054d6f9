"""A calibrated network as the ONNX graphs of the model format. docs/training.md describes their inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import tensorflow as tf

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.network.card import GraphKind
from gwpdet.network.engine import Tensors
from gwpdet.network.features import FEATURE_SETS, feature_blocks, feature_matrix
from gwpdet.network.model import variant_inputs
from gwpdet_training.export import convert
from gwpdet_training.fitting import Tensor
from gwpdet_training.reach import correction
from gwpdet_training.reach.folding import folded_network, folded_trunk
from gwpdet_training.reach.isotropic import isotropic_region
from gwpdet_training.reach.network import ReachNetwork
from gwpdet_training.reach.trunk import Shared, Trunk


def _blocks(kind: GraphKind, probes: Binaries) -> Tensors:
    features = np.float32(feature_matrix(np, getattr(FEATURE_SETS["reach"], kind), probes))
    return {name: block[None] for name, block in feature_blocks(features).items()}


def trunk_graph(trunk: Trunk, probes: Binaries) -> bytes:
    blocks, folded = _blocks("averaged", probes), folded_trunk(trunk)
    return convert(
        lambda masses, spins: folded(masses, spins).by_name(), {name: blocks[name] for name in ("masses", "spins")}
    )


@dataclass(frozen=True)
class CalibratedNetwork:
    network: ReachNetwork
    coefficients: Array  # by draw; the first is the best fit
    shift_per_log: float

    def _x(self, shared: Shared, coefficients: Tensor, threshold: Tensor) -> Tensor:
        controls = correction.controls(coefficients, shared.correction_basis, shared.correction_terms)
        return correction.corrected(self.network.uncorrected_x(shared), controls, threshold, self.shift_per_log)

    def probability(
        self, kind: GraphKind, angles: Tensor, threshold: Tensor, draw: Tensor, **shared: Tensor
    ) -> Tensors:
        x = self._x(Shared(**shared), tf.gather(self.coefficients, draw), threshold)
        return {"pdet": self.network.ceiling * self.network.mixture(kind, Shared(**shared), angles).as_row(x)}

    def in_every_draw(self, angles: Tensor, threshold: Tensor, **shared: Tensor) -> Tensors:
        x = self._x(Shared(**shared), tf.constant(self.coefficients), threshold)
        return {"pdet": self.network.ceiling * self.network.mixture("averaged", Shared(**shared), angles).as_row(x)}

    def graphs(self, heads: Sequence[GraphKind], probes: Binaries) -> dict[GraphKind, bytes]:
        """Those of the heads and the draws. They are checked away from the model's own threshold and best fit."""
        graphs, folded, variant = {}, replace(self, network=folded_network(self.network)), variant_inputs(0.1, 1)
        region = isotropic_region(self.network.trunk.coverage)
        for kind in heads:
            own = probes[region.contains(probes)] if kind == "isotropic" else probes
            inputs = folded._inputs(kind, own)
            as_trained = self.probability(kind, **self._inputs(kind, own), **variant)
            graphs[kind] = convert(partial(folded.probability, kind), inputs | variant, as_trained)
            if kind == "averaged":
                graphs["draws"] = convert(folded.in_every_draw, inputs | {"threshold": variant["threshold"]})
        return graphs

    def _inputs(self, kind: GraphKind, probes: Binaries) -> Tensors:
        blocks = _blocks(kind, probes)
        shared = self.network.trunk(blocks["masses"], blocks["spins"]).by_name()
        return {name: tensor.numpy() for name, tensor in shared.items()} | {"angles": blocks["angles"]}
