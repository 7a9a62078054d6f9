"""The steps of `gwpdet-train calibrate`: set rows aside, check, fit, export, check again, and write the model."""

import sys
from pathlib import Path
from typing import Any

from gwpdet.arrays import Array
from gwpdet.console import say
from gwpdet.cosmology import cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.injections.campaign import SEMIANALYTIC_RUNS, InjectionCampaign
from gwpdet.injections.check import (
    CheckAnswer,
    Pair,
    check_pairs,
    lasts_as_long,
    pair_runs,
    read_at_thresholds,
    runs_in,
)
from gwpdet.injections.check_report import check_report
from gwpdet.io.files import sha256
from gwpdet.network.card import Description
from gwpdet.network.model import Model
from gwpdet.network.store import SHIPPED, ModelStore
from gwpdet.requests import POPULATION_OPTIONS, CheckRequest
from gwpdet.version import VERSION
from gwpdet_training.calibrate.fit import LEVEL_ERROR, fit_correction
from gwpdet_training.calibrate.stored_network import StoredNetwork
from gwpdet_training.export import assemble, save
from gwpdet_training.reach.method import packed_weights

_SET_ASIDE_EVERY = 5
_CHECKSUM_IN_VERSION = 8  # characters


def calibrate_model(model_name: str, path: Path, store: Path, new_name: str, stated: dict[str, Any]) -> Path:
    """Fit a model to a file of real injections, print its check before and after, and return the new model's folder.

    Args:
        model_name: A shipped model of one run, or else one in the `store`.
        path: The file of injections.
        store: The folder to write the new model in.
        new_name: The new model's name.
        stated: The fields of a request, of which those that give a population are used for the checks.
    """
    stored = StoredNetwork.load(_folder_of(model_name, store, new_name))
    request = CheckRequest.parse({name: value for name, value in stated.items() if name in POPULATION_OPTIONS})
    campaign = _own_injections(stored.model, path, request)
    to_fit, set_aside = campaign.split(_SET_ASIDE_EVERY)
    before = _printed_check("Before calibrating", Pair(stored.model, set_aside), request)

    found_rows = int(to_fit.found.sum())
    say(f"Fitting the correction to {found_rows:,} found injections")
    cosmology = cosmology_for(request.cosmology)
    coefficients = fit_correction(stored, to_fit.in_cosmology(cosmology), cosmology)

    say("Fitting the average over tilts, and exporting")
    checksum = sha256(path)
    description = _description(stored.model, new_name, path, checksum, campaign)
    model = _exported(stored, coefficients, description)
    after = _printed_check("After calibrating", Pair(model, set_aside), request)

    provenance = dict(stored.model.card.provenance)
    provenance["data_sha256"] = provenance.get("data_sha256", {}) | {path.name: checksum}
    provenance["calibration"] = {
        "file": path.name,
        "sha256": checksum,
        "found_rows_fitted": found_rows,
        "found_rows_set_aside": int(set_aside.found.sum()),
        "from_model": dict(stored.model.identity),
        "gwpdet": VERSION,
    }
    # The scores of the stored model are not those of this one, so they go.
    return save(model, store, provenance, {"set_aside_rows": {"before": before, "after": after}})


def _folder_of(model_name: str, store: Path, new_name: str) -> Path:
    """Return the folder of the model to start from. A shipped one comes first, so that the command can be repeated."""
    models = ModelStore(store)
    folder = (
        SHIPPED / model_name if (SHIPPED / model_name / "card.json").is_file() else models.folders().get(model_name)
    )
    if folder is None:
        runs = ", ".join(run.name for run in models.get(model_name).runs)
        raise InvalidInputError(f"{model_name} is a sum; calibrate each of its runs in turn: {runs}", field="model")
    if folder.resolve() == (store / new_name).resolve():
        raise InvalidInputError(f"{folder} would be replaced; give the new model another --name or --store")
    return folder


def _own_injections(model: Model, path: Path, request: CheckRequest) -> InjectionCampaign:
    """Return the file's rows of the model's run. Refuse any that would make it the model of something else."""
    (pair,) = pair_runs(model, read_at_thresholds(path, model, request))
    if not lasts_as_long(pair):
        raise InvalidInputError(
            f"the injections of {path.name} span {pair.campaign.time_yr:.4g} years, and {model.name} stands for "
            f"{model.observing_time_yr:.4g}; give a file of the whole run"
        )
    span = model.card.threshold_range
    is_cut_on_snr = span is not None and span.option == "snr_threshold"
    runs = runs_in(pair.campaign)
    if is_cut_on_snr and not (runs and set(runs) <= set(SEMIANALYTIC_RUNS)):
        raise InvalidInputError(f"{model.name} is cut on SNR, and the injections of {path.name} were found by searches")
    return pair.campaign


def _printed_check(heading: str, pair: Pair, request: CheckRequest) -> CheckAnswer:
    answer = check_pairs([pair], request)
    notes = "".join(f"note ({entry.code}): {entry.message}\n" for entry in answer.notes)
    say(f"{heading}, on the rows that are set aside:\n{notes}{check_report(answer)}\n", sys.stdout)
    return answer


def _description(model: Model, name: str, path: Path, checksum: str, campaign: InjectionCampaign) -> Description:
    card = model.card
    support = {
        "real_injections": f"Calibrated on four fifths of the rows of {path.name}, averaged over orientation and sky.",
        "before_calibration": f"What the file does not cover is carried over from {card.name}, version {card.version}.",
    }
    changes = {
        "name": name,
        "version": f"{card.version}-{checksum[:_CHECKSUM_IN_VERSION]}",
        "support": support,
        "credit": [*card.credit, f"Injections that it was calibrated on: {path.name}"],
    }
    if campaign.is_semianalytic and campaign.snr_kind:
        changes["threshold"] = card.threshold.replace("optimal", campaign.snr_kind)
    return Description(**{field: getattr(card, field) for field in Description.model_fields} | changes)


def _exported(stored: StoredNetwork, coefficients: Array, description: Description) -> Model:
    card = stored.model.card
    graphs = stored.graphs_with(coefficients)
    return assemble(
        description,
        card.feature_set,
        card.ceiling,
        graphs,
        weights=packed_weights(stored.network, coefficients),
        threshold_range=card.threshold_range,
        draws=card.draws,
        least_model_error=LEVEL_ERROR,
        isotropic_region=card.isotropic_region if "isotropic" in graphs else None,
        declination_nodes=card.declination_nodes,
    )
