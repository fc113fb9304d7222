"""The paper's rule on Quix Streams, written the straightforward way. It runs until it is stopped.

python -m benchmarks.plain_quix BROKER PREFIX HORIZON FOLDER

It keeps its state in the folder. If that has `request.avsc`, requests are Confluent's Avro.
"""

import io
import sys
from pathlib import Path

import fastavro
from quixstreams import Application

from benchmarks.plain_rule import decide

MACHINES = [(f"m{i}", f"m{i}.cpu", f"m{i}.memory") for i in range(8)]


def on_each_machine(demand):
    return [
        {"id": name, "load": {cpu: demand["cpu"], memory: demand["memory"]}}
        for name, cpu, memory in MACHINES
    ]


def main(broker, prefix, horizon, folder):
    def step(request, state):
        held = state.get("held") or {"t": 0, "load": {}}
        if "options" not in request:
            request["options"] = on_each_machine(request)
        decision = decide(held, request, int(horizon))
        state.set("held", held)
        return decision | {"version": 3, "id": request["id"]} if "id" in request else decision

    app = Application(
        broker,
        consumer_group=f"{prefix}job",
        auto_offset_reset="earliest",
        state_dir=folder,
        loglevel="ERROR",
    )
    if (path := Path(folder) / "request.avsc").exists():
        schema = fastavro.schema.load_schema(path)
        topic = app.topic(f"{prefix}requests", value_deserializer="bytes")
        requests = app.dataframe(topic).apply(
            lambda value: fastavro.schemaless_reader(io.BytesIO(value[5:]), schema)
        )
    else:
        requests = app.dataframe(app.topic(f"{prefix}requests"))
    requests.apply(step, stateful=True).to_topic(app.topic(f"{prefix}decisions"))
    app.run()


if __name__ == "__main__":
    main(*sys.argv[1:])
