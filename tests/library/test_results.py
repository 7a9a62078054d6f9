"""Results have declared types, in process and over HTTP alike, and are still dictionaries."""

import pickle

import numpy as np
import pytest

from gwpdet import Emulator, LimitError, results
from gwpdet.answers import Note
from gwpdet.populations.reference import FIDUCIAL
from gwpdet.selection.costs import Limits
from support import MODELS, ONE


def assert_declared(answer, kind):
    fields = results.declared_fields(kind)
    always = {name for name, hint in fields.items() if results.Sometimes not in getattr(hint, "__metadata__", ())}
    assert type(answer) is type(pickle.loads(pickle.dumps(answer))) is kind
    assert always <= answer.keys() <= fields.keys()
    assert all(answer[name] is getattr(answer, name) for name in answer)


def test_each_answer_has_its_declared_fields(backend):
    rows = backend.evaluate(ONE)
    assert_declared(rows, results.PdetAnswer)
    assert_declared(rows.notes[0], Note)
    assert_declared(rows.model, results.ModelIdentity)
    assert_declared(backend.sensitive_vt(ONE | {"weight": 2}), results.VtAnswer)

    many = backend.efficiency(
        hyperparameters=[FIDUCIAL], model="o3+o4a", mass_1_bins=[5, 20], bins={"redshift": [0, 1]}
    )
    assert_declared(many, results.EfficiencyAnswers)
    assert_declared(one := many.results[0], results.EfficiencyAnswer)
    assert_declared(one.by_run.o4a, results.Part)
    assert_declared(one.binned, results.Binned)
    assert_declared(one.mass_1_shares, results.MassShares)

    mocks = backend.detections(hyperparameters=[FIDUCIAL], n_detections=2)
    assert_declared(mocks, results.DetectionsAnswers)
    assert_declared(mocks.results[0], results.DetectionsAnswer)
    assert isinstance(mocks.results[0].binaries.redshift, np.ndarray)


@pytest.mark.parametrize("name", [*MODELS, "gwtc4"])
def test_a_card_says_what_to_cite(backend, name):
    references = backend.card(name).cite
    assert len(references) == len(set(references)) > 3
    assert "arXiv:2408.16828" in references[1]


def test_a_gradients_narrower_steps_count_against_the_limit():
    """The first steps need 143,360 evaluations, and each narrower one 4,096."""
    tight = Emulator(limits=Limits(evaluations=152_000))
    assert tight.efficiency(hyperparameters=FIDUCIAL | {"f_peak": 0.5}, gradient=True).gradient.kappa < 0
    for change in ({"f_peak": 0}, {"f_iso": 0, "sigma_u": 0.15}):  # narrower steps, and a second try
        with pytest.raises(LimitError, match="gradient: needs"):
            tight.efficiency(hyperparameters=FIDUCIAL | change, gradient=True)
