"""Common slips get a message that says what to do."""

import pytest

from gwpdet import InvalidInputError


def test_a_number_in_place_of_an_object_is_told_the_objects_fields(backend):
    with pytest.raises(InvalidInputError, match="rate: must be an object with fields such as mass_1, redshift, value"):
        backend.efficiency(population="gwtc4_bbh", rate=29)


@pytest.mark.parametrize("fields", [{}, {"population": "gwtc4_bbh"}])
def test_giving_neither_of_two_is_not_called_giving_both(o3, fields):
    with pytest.raises(InvalidInputError, match="give") as refusal:
        o3.detections(**fields)
    assert "both" not in str(refusal.value)


def test_a_field_that_an_answer_lacks_is_named_with_those_that_it_has(o3):
    mock = o3.detections(population="gwtc4_bbh", n_detections=2)
    with pytest.raises(AttributeError, match="has no 'snr', but only binaries, "):
        _ = mock.snr
