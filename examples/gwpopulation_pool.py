"""gwpopulation's own jitted likelihood, with SelectionFunction and a free H0, through a bilby pool of two."""

import multiprocessing
import tempfile
from typing import Any

import bilby
import gwpopulation
import numpy as np
import pandas as pd
from astropy.cosmology import Planck15
from gwpopulation.experimental.cosmo_models import CosmoModel
from gwpopulation.experimental.jax import JittedLikelihood
from gwpopulation.hyperpe import HyperparameterLikelihood, Model
from gwpopulation.models import mass, redshift

from gwpdet import Emulator
from gwpdet.integrations.gwpopulation import SelectionFunction
from public_data import gwtc3_posteriors, parser

gwpopulation.set_backend("jax")
Z_MAX = 4
FIXED = {"alpha": 3.4, "beta": 1.1, "mmin": 4.0, "mmax": 100.0, "lam": 0.04, "sigpp": 3.6, "delta_m": 4.8, "lamb": 2.7}
FREE = {"H0": (20, 140), "mpp": (25, 45)}


def model_parts() -> list[Any]:
    return [mass.SinglePeakSmoothedMassDistribution(), redshift.PowerLawRedshift(Z_MAX, "FlatLambdaCDM")]


def detector_frame(samples: dict[str, np.ndarray]) -> pd.DataFrame:
    z = samples["redshift"]
    distance = Planck15.luminosity_distance(z).value
    jacobian = distance + (1 + z) ** 2 * Planck15.hubble_distance.value * Planck15.inv_efunc(z)
    columns = {"mass_1_detector": samples["mass_1_source"] * (1 + z), "mass_ratio": samples["mass_ratio"]}
    return pd.DataFrame(columns | {"luminosity_distance": distance, "prior": samples["prior"] / jacobian})


class CompiledInEachProcess(bilby.Likelihood):
    """A compiled function cannot be pickled, so each worker of the pool makes its own."""

    def __init__(self, events: list[pd.DataFrame], selection: SelectionFunction) -> None:
        super().__init__()
        self.events, self.selection, self.compiled = events, selection, None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"compiled": None}

    def log_likelihood(self, parameters: dict[str, float]) -> float:
        if self.compiled is None:
            model = CosmoModel(model_parts(), cosmo_model="FlatLambdaCDM")
            self.compiled = JittedLikelihood(
                HyperparameterLikelihood(self.events, model, selection_function=self.selection)
            )
        return self.compiled.log_likelihood_ratio(
            FIXED | {"Om0": 0.3075} | {name: float(parameters[name]) for name in FREE}
        )


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--steps", type=int, default=150, help="for each of eight walkers")
    arguments = flags.parse_args()
    multiprocessing.set_start_method("spawn")  # JAX's threads do not survive a fork
    events = [detector_frame(samples) for samples in gwtc3_posteriors(arguments.data).values()]
    start = FIXED | {"H0": 70.0, "Om0": 0.3075, "mpp": 34.0}
    selection = SelectionFunction(Emulator("gwtc3"), density=Model(model_parts()), at=start, n_samples=2**13)
    with tempfile.TemporaryDirectory() as folder:
        result = bilby.run_sampler(
            CompiledInEachProcess(events, selection),
            {name: bilby.core.prior.Uniform(*ends, name) for name, ends in FREE.items()},
            sampler="emcee",
            nwalkers=8,
            iterations=arguments.steps,
            nburn=arguments.steps // 3,
            pos0=np.random.default_rng(0).normal([70, 34], [10, 1], (8, 2)),
            npool=2,
            outdir=folder,
            save=False,
        )
    print(f"\nMedian H0: {result.posterior['H0'].median():.0f}")


if __name__ == "__main__":
    main()
