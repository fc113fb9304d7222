"""The streaming pipeline: a topic of requests, the stateful step, and three topics of output."""

from dataclasses import replace
from typing import Any

from shadowprice.beam.decide import decide
from shadowprice.beam.io.messages import MessageReader
from shadowprice.beam.io.topics import Encoding, Topics
from shadowprice.beam.step import StepSettings
from shadowprice.runners.options import runner_name


def build_stream(
    pipeline: Any, step: StepSettings, topics: Topics, reader: MessageReader, encoding: Encoding
) -> Any:
    """Returns the stateful step's outputs, for any further sink."""
    time_steps = runner_name(pipeline.options) == "dataflow"
    step = replace(
        step, reader=reader, feed=topics.feed, is_traced=topics.is_traced, time_steps=time_steps
    )
    outputs = decide(topics.read(pipeline, reader), step, topics.step_label)
    topics.write(outputs, encoding)
    return outputs
