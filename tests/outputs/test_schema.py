import json
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from support.hub import heartbeat, trip
from wabp.outputs.history import History
from wabp.schema import event_schema

PUBLISHED = json.loads((Path(__file__).parents[2] / "docs/events.schema.json").read_text())


def test_the_published_schema_is_current():
    Draft202012Validator.check_schema(PUBLISHED)
    assert event_schema() == PUBLISHED, "run: python -m wabp.schema > docs/events.schema.json"


@pytest.mark.parametrize("event", [trip(1), heartbeat()])
def test_published_events_validate_even_with_later_keys(event):
    Draft202012Validator(PUBLISHED).validate(json.loads(History().add(event).payload) | {"later": 1})


@pytest.mark.parametrize(
    "change", [{"stage": 3}, {"schema": 2}, {"type": "location"}, {"breakers": [{}]}, {"seq": "1"}]
)
def test_a_wrong_event_does_not(change):
    assert not Draft202012Validator(PUBLISHED).is_valid(trip(1).model_dump() | change)
