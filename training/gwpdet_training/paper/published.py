"""The weights of Callister, Essick & Holz, as a model. They have no licence, so go only into a user's own store."""

import json
from typing import Any

import h5py
import numpy as np

from gwpdet.errors import InvalidInputError
from gwpdet.io.files import sha256
from gwpdet.network.card import Description, Domain
from gwpdet.network.model import Model
from gwpdet_training.export import assemble, to_onnx
from gwpdet_training.paper.network import PaperNetwork
from gwpdet_training.workspace import Workspace

WEIGHTS, SCALER = "published/weights_HLV_O3.hdf5", "published/scaler_HLV_O3.json"
_LAYERS = ("dense", "dense_1", "dense_2", "dense_3", "dense_4")
_CEILING = 0.9411
_DESCRIPTION = Description(
    name="callister2024",
    run="O3 (LIGO Hanford, LIGO Livingston and Virgo, April 2019 to March 2020)",
    threshold="A false-alarm rate below 1 per year in any search",
    observing_time_yr=0.911019,
    domain=Domain(mass_max=100, redshift_max=1.9, light_mass=2),
    support={
        "real_injections": "BBH, NSBH and BNS injections with every angle.",
        "outside_domain": "Nothing makes this network fall with distance, so answers outside the domain mean little.",
    },
    credit=[
        "Weights: Callister, Essick & Holz, the repository tcallister/pdet",
        "Injections: the LIGO-Virgo-KAGRA Collaboration, LIGO-T2100113 v12, Zenodo record 7890437",
    ],
)


def import_published(workspace: Workspace) -> tuple[Model, dict[str, Any]]:
    """The model, and its provenance."""
    paths = {name: workspace.file(name) for name in (WEIGHTS, SCALER)}
    try:
        scaler = json.loads(paths[SCALER].read_bytes())
        mean, scale = np.array(scaler["mean"]), np.array(scaler["scale"])
        network = PaperNetwork(mean, scale, _CEILING, width=192, depth=4, seed=0)
        with h5py.File(paths[WEIGHTS]) as file:
            network.layers.set_weights([file[f"{n}/{n}/{part}:0"][()] for n in _LAYERS for part in ("kernel", "bias")])
    except (OSError, KeyError, ValueError) as error:
        raise InvalidInputError(f"the published files are damaged ({error}); run `gwpdet-train fetch`") from None
    probes = mean + scale * np.random.default_rng(0).normal(0, 0.5, (4096, len(mean)))
    model = assemble(_DESCRIPTION, "paper", _CEILING, {"full": to_onnx(network.probability, probes.T)})
    return model, {"data_sha256": {name: sha256(path) for name, path in paths.items()}}
