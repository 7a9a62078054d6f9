"""Seeded answers of every route, command and integration, which a change to the code's shape must not move.

They show only that nothing has changed; other tests show that the answers are right. After a change that is meant to
move one, and that the changelog lists, record them again:

    PYTHONPATH=tests python tests/project/test_recorded_answers.py
"""

import json
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

from gwpdet import Density, Emulator
from gwpdet.populations.reference import FIDUCIAL
from populations import functions
from populations.cases import BASE, GWTC3, POPULATIONS
from support import ONE, STORED, gwpdet, random_binaries

RECORD = STORED / "recorded_answers.json"
TABLE = random_binaries(40)
CATALOGUE = {name: TABLE[name] for name in ("mass_1_source", "mass_2_source", "a_1", "a_2")} | {
    "delay_time_myr": np.geomspace(30, 9000, 40),
    "metallicity": np.geomspace(0.02, 2e-4, 40),
    "channel": ["field", "cluster"] * 20,
}
HISTORY = {
    "formation": {"model": "madau_dickinson", "gamma": 2.7, "kappa": 5.6, "z_peak": 1.9},
    "metallicity": {"mean": 0.035, "slope": -0.23, "sigma": 0.39, "sampled": [0.0001, 0.03]},
    "formation_rate": 1.5e7,
    "mass_evolved": 1e8,
    "group_by": "channel",
}
BINS = {"mass_1_source": [5, 20, 100], "redshift": [0, 0.5, 2]}
MIXTURE = {"mixture": [BASE | {"weight": 1}, POPULATIONS["gwtc3"] | {"weight": 2}]}
DENSITY = Density(functions.power_law, functions.BOUNDS)

ROUTES = {
    "pdet": lambda ask: ask.evaluate(TABLE, details=True),
    "pdet, averaged in a sum": lambda ask: ask.evaluate(ONE | {"a_1": 0.5, "psi": 1}, model="gwtc5"),
    "pdet, drawn": lambda ask: ask.evaluate(ONE, fill="draw", seed=3, far_threshold=0.25, model_draw=2),
    "pdet, loud": lambda ask: ask.evaluate(TABLE, model="et", min_snr=40, cosmology={"H0": 70, "Om0": 0.3}),
    "vt": lambda ask: ask.sensitive_vt(ONE, model="gwtc4", n_observed=1),
    "vt of a catalogue": lambda ask: ask.sensitive_vt(CATALOGUE, **HISTORY, bins=BINS, merger_rate_at=[0, 1]),
    "efficiency": lambda ask: ask.efficiency(hyperparameters=FIDUCIAL, rate={"value": 20}, n_observed=59),
    "efficiency of a list": lambda ask: ask.efficiency(population=["gwtc3_bbh", "gwtc4_bbh"], model="gwtc4"),
    "efficiency of a mixture": lambda ask: ask.efficiency(population=MIXTURE, bins=BINS, mass_1_bins=[5, 30, 90]),
    "efficiency in a forecast": lambda ask: ask.efficiency(population="forecast_bbh", model="o4b+et_2ce"),
    "efficiency of a density": lambda ask: ask.efficiency(population=DENSITY),
    "gradient": lambda ask: ask.efficiency(population=BASE, gradient=True).gradient.redshift,
    "detections": lambda ask: ask.detections(population="gwtc4_bbh", model="gwtc4", n_detections=5, observe=True),
    "detections of a catalogue": lambda ask: ask.detections(binaries=CATALOGUE, **HISTORY, n_detections=5),
    "injections": lambda ask: ask.injections(population="gwtc3_bbh", n_samples=512, angles=True),
}


def table_written_by(folder, *command):
    gwpdet(*command, "-o", folder / "out.csv")
    return dict(pd.read_csv(folder / "out.csv"))


def predict_command(folder, *flags):
    pd.DataFrame(TABLE).to_csv(folder / "in.csv", index=False)
    return table_written_by(folder, "predict", folder / "in.csv", *flags)


def injections_command(folder):
    gwpdet("injections", "--n-samples", 512, "--layout", "icarogw", "-o", folder / "out.h5")
    with h5py.File(folder / "out.h5") as file:
        return {name: file[name][()] for name in file}


def through_the_network_in_jax(_):
    import jax

    from gwpdet.integrations.jax import JaxEmulator

    o3 = JaxEmulator()
    slopes = jax.jit(jax.grad(o3.predict))({name: float(value) for name, value in ONE.items()})
    return {"pdet": o3.predict(TABLE), "slopes": slopes, "efficiency": o3.efficiency(FIDUCIAL)}


def likelihood_in_jax(_):
    from gwpdet.integrations.jax import HierarchicalLikelihood

    events = []
    for seed in range(3):
        samples = random_binaries(500, seed, angles=("cos_tilt_1", "cos_tilt_2"))
        ratio = samples.pop("mass_2_source") / samples["mass_1_source"]
        events.append(samples | {"mass_ratio": ratio, "prior": samples["redshift"]})
    draws = Emulator().injections(population="gwtc3_bbh", n_samples=2**12)
    return HierarchicalLikelihood(events, draws)(population="gwtc3_bbh")._asdict()


def selection_in_gwpopulation(_):
    from gwpopulation.hyperpe import Model
    from gwpopulation.models import mass, redshift

    from gwpdet.integrations.gwpopulation import SelectionFunction

    model = Model([mass.SinglePeakSmoothedMassDistribution(), redshift.PowerLawRedshift(z_max=1.9)])
    selection = SelectionFunction(density=model, at=GWTC3 | {"lamb": 2.0}, n_samples=2**12)
    return list(selection(GWTC3 | {"lamb": 2.7}))


OTHERS = {
    "gwpdet predict": predict_command,
    "gwpdet predict --sensitive-vt": lambda folder: predict_command(folder, "--sensitive-vt", "--model", "o4b"),
    "gwpdet efficiency": lambda _: json.loads(gwpdet("efficiency", "gwtc5_bbh", "--model", "gwtc5").stdout),
    "gwpdet detections": lambda folder: table_written_by(folder, "detections", "gwtc3_bbh", "-n", 5),
    "gwpdet injections": injections_command,
    "JaxEmulator": through_the_network_in_jax,
    "HierarchicalLikelihood": likelihood_in_jax,
    "SelectionFunction": selection_in_gwpopulation,
}


def figures_of(answer, path=""):
    """Every number by its path. A column is summed with rising weights, so that its order counts too."""
    if isinstance(answer, list) and answer and isinstance(answer[0], dict):
        answer = dict(enumerate(answer))
    if isinstance(answer, dict):
        parts = [figures_of(part, f"{path}/{name}") for name, part in answer.items() if name != "model"]
        return {place: figure for part in parts for place, figure in part.items()}
    values = np.ravel(answer)
    if values.dtype.kind not in "fiub":
        return {}
    return {path: float(np.nansum(np.abs(values.astype(float)) * np.linspace(1, 2, values.size)))}


def assert_is_as_recorded(name, answer):
    recorded, found = json.loads(RECORD.read_text())[name], figures_of(answer)
    assert found.keys() == recorded.keys()
    for path, figure in recorded.items():
        # The network is in float32, and an error is a small difference between its answers.
        is_an_error = "error" in path or "variance" in path or name == "SelectionFunction"
        assert found[path] == pytest.approx(figure, rel=2e-3 if is_an_error else 1e-4, abs=1e-300), path


@pytest.mark.parametrize("name", ROUTES)
def test_a_route_answers_as_recorded(backend, name):
    assert_is_as_recorded(name, ROUTES[name](backend))


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_a_command_or_an_integration_answers_as_recorded(tmp_path, name):
    assert_is_as_recorded(name, OTHERS[name](tmp_path))


if __name__ == "__main__":
    answers = {name: ask(Emulator()) for name, ask in ROUTES.items()}
    with tempfile.TemporaryDirectory() as scratch:
        answers |= {name: ask(Path(scratch)) for name, ask in OTHERS.items()}
    RECORD.write_text(json.dumps({name: figures_of(answer) for name, answer in answers.items()}, indent=1) + "\n")
