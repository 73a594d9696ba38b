"""summary.json of each release is read whole, and written as it was."""

import json

from pdeland.report.results.summary import Summary

import pytest
from launch import ROOT

RELEASED = ROOT / "tests/fixtures/released"
FORMAT_1 = (RELEASED / "interrupted/results/summary.json").read_text()
FORMAT_2 = (RELEASED / "invert/finished/summary.json").read_text()


@pytest.mark.parametrize("text", [FORMAT_2, (RELEASED / "invert/results/summary.json").read_text()])
def test_format_2_is_written_back_letter_for_letter(text):
    assert Summary.from_json(text).to_json() == text


def test_format_1_keeps_every_entry():
    assert json.loads(FORMAT_1).items() <= json.loads(Summary.from_json(FORMAT_1).to_json()).items()


def test_keys_that_are_added_within_a_format_are_passed_over():
    stored = json.loads(FORMAT_2) | {"new": 1}
    stored["numbers"]["h"]["new"] = stored["unknowns"]["a"]["new"] = 2
    assert Summary.from_json(json.dumps(stored)) == Summary.from_json(FORMAT_2)


@pytest.mark.parametrize(
    "text",
    ["", "[]", "3", "{}", '{"format": 1}', FORMAT_2[:500], FORMAT_2.replace('t": 2', 't": 99')],
    ids=range(7),
)
def test_anything_else_is_no_summary(text):
    assert Summary.from_json(text) is None
