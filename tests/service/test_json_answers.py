"""A large JSON answer is written in short steps, so that it holds up no other request."""

import json

import numpy as np
import pytest

from gwpdet_service.bodies.writing import json_in_pieces, json_response

NUMBERS = np.random.default_rng(0).random(200_001)
LARGE = {
    "a column": {"pdet": NUMBERS, "notes": []},
    "a column for each run": {"by_run": {"o3": NUMBERS, "o4a": NUMBERS[: 2**15]}},
    "labels": {"group": [f'"{number}],' for number in NUMBERS]},
    "samples of events": {"events": [{"samples": {"redshift": NUMBERS}}, {"samples": {}}]},
    "a grid": {"vt": NUMBERS[1:].reshape(2, 4, -1)},
}


@pytest.mark.parametrize("answer", LARGE.values(), ids=LARGE)
def test_a_large_answer_is_whole_and_no_piece_of_it_is_large(answer):
    expected = json.loads(json.dumps(answer, default=np.ndarray.tolist))
    assert json.loads(bytes(json_response(answer).body)) == expected
    assert max(map(len, json_in_pieces(answer))) < 500_000


def test_a_missing_value_is_null_in_every_piece():
    assert json.loads(bytes(json_response(np.full(40_000, np.nan)).body)) == [None] * 40_000
