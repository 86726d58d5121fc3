"""The JSON Schema of the events. `python -m wabp.schema` prints it."""

import json
from typing import Any

from wabp.events import EVENT_ADAPTER

_NUMBERING = {
    "run": {"type": "integer", "description": "Live only: when the service started, in milliseconds since 1970."},
    "seq": {"type": "integer", "description": "Live only: from 1 in each run. A heartbeat repeats the newest."},
}


def event_schema() -> dict[str, Any]:
    generated = EVENT_ADAPTER.json_schema()
    for model in generated["$defs"].values():
        keys = model["properties"]
        for key in keys.values():
            key.pop("title", None)
        if "schema" in keys:
            keys["schema"] = {"const": keys["schema"]["default"]}
            keys["time"] |= {"format": "date-time"}
            keys |= _NUMBERING
            model["required"] = ["schema", "type", *model["required"]]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "wabp event", **generated}


if __name__ == "__main__":
    print(json.dumps(event_schema(), indent=1))
