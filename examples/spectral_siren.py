"""The Hubble constant from the masses of the 69 black hole mergers of GWTC-3, with NUTS and the gwtc3 model."""

import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_value

from gwpdet.integrations.jax import HierarchicalLikelihood, JaxEmulator, Likelihood
from public_data import gwtc3_posteriors, parser

CHAINS = 2
# Each uniform prior, and where the chains start. This mass model has smooth edges, which NUTS needs.
PRIORS = {
    "H0": (20, 140, 70),
    "alpha": (-8, 0, -3.5),
    "mu_m": (20, 50, 34),
    "sigma_m": (2, 10, 4),
    "log10_f_peak": (-5, -1, -3),
    "m_low": (5, 15, 9),
    "delta_m_low": (0.5, 4, 1),
    "m_high": (50, 100, 75),
    "beta_q": (-2, 7, 1.5),
    "kappa": (-3, 9, 3),
    "log10_rate": (0, 3, 1.3),  # Gpc⁻³ yr⁻¹ at z = 0.2
}
Z_MAX = 4  # at H0 = 140 the farthest samples lie near 3.5, and a lower limit would cut them


def likelihood_of_gwtc3(data: Path) -> Callable[..., Likelihood]:
    """Return the likelihood of the real events in the `data` folder, as a function of the values of PRIORS."""
    selection = JaxEmulator("gwtc3", n_samples=1024)
    events = HierarchicalLikelihood(gwtc3_posteriors(data), selection, samples_cosmology="Planck15")

    @jax.jit
    def likelihood(values: dict[str, jax.Array]) -> Likelihood:
        mass = {name: values[name] for name in ("alpha", "mu_m", "sigma_m", "m_low", "delta_m_low", "m_high", "beta_q")}
        mass |= {"model": "tapered_power_law_peak", "f_peak": 10 ** values["log10_f_peak"], "delta_m_high": 10}
        redshift = {"model": "madau_dickinson", "gamma": values["kappa"], "kappa": 5.6, "z_peak": 1.9, "z_max": Z_MAX}
        # The spins are those of the samples' own prior, so that none of the thousand samples is wasted on them.
        return events(
            population={"mass": mass, "spin": {"model": "uniform"}, "redshift": redshift},
            rate={"value": 10 ** values["log10_rate"], "redshift": 0.2},
            cosmology={"H0": values["H0"], "Om0": 0.3075},
        )

    return likelihood


def model(likelihood: Callable[..., Likelihood]) -> None:
    values = {name: numpyro.sample(name, dist.Uniform(low, high)) for name, (low, high, _) in PRIORS.items()}
    result = likelihood(values)
    numpyro.factor("log_likelihood", result.log_likelihood)
    numpyro.deterministic("variance", result.variance)
    numpyro.deterministic("share_past_z_max", result.share_past_z_max.max())


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--warmup", type=int, default=300)
    flags.add_argument("--draws", type=int, default=600, help="for each of two chains")
    flags.add_argument("--depth", type=int, default=6, help="NUTS takes at most 2^depth steps a draw")
    arguments = flags.parse_args()
    numpyro.set_host_device_count(CHAINS)
    start = time.monotonic()
    likelihood = likelihood_of_gwtc3(arguments.data)
    first = init_to_value(values={name: float(value) for name, (_, _, value) in PRIORS.items()})
    kernel = NUTS(model, dense_mass=True, max_tree_depth=arguments.depth, init_strategy=first)
    chains = MCMC(
        kernel, num_warmup=arguments.warmup, num_samples=arguments.draws, num_chains=CHAINS, progress_bar=False
    )
    chains.run(jax.random.key(0), likelihood, extra_fields=("diverging",))
    draws = {name: np.asarray(values) for name, values in chains.get_samples(group_by_chain=True).items()}

    print("| Parameter | Median | 5% to 95% | R-hat | Effective draws |\n|---|---|---|---|---|")
    for name in PRIORS:
        low, median, high = np.percentile(draws[name], [5, 50, 95])
        r_hat, effective = split_gelman_rubin(draws[name]), effective_sample_size(draws[name])
        print(f"| `{name}` | {median:.2f} | {low:.2f} to {high:.2f} | {r_hat:.3f} | {effective:.0f} |")
    print(
        f"Variance of ln L: {np.median(draws['variance']):.2f}; over 1 in {np.mean(draws['variance'] > 1):.0%} of draws"
    )
    print(f"z_max cut at most {draws['share_past_z_max'].max():.1%} of an event's samples")
    print(
        f"{chains.get_extra_fields()['diverging'].sum()} divergences, in {(time.monotonic() - start) / 60:.1f} minutes"
    )


if __name__ == "__main__":
    main()
