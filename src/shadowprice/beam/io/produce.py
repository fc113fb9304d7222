"""Writes the output topics from the worker that decides, with no stage in between."""

from typing import Any

import apache_beam as beam

from shadowprice.beam.io.topics import Encoding
from shadowprice.brokers.kafka import KafkaSettings
from shadowprice.brokers.sender import Sender, TooLargeError
from shadowprice.ledger.processor import Output
from shadowprice.records.traces import Traced


class ProduceFn(beam.DoFn):
    """Sends each output at once, and ends a bundle only when the broker has all of them.

    A checkpoint first ends the open bundle, so delivery is at least once.
    """

    def __init__(self, settings: KafkaSettings, encoding: Encoding) -> None:
        self._settings = settings
        self._encoding = encoding

    def setup(self) -> None:
        self._sender = Sender(self._settings, self._encoding.topics)

    def start_bundle(self) -> None:
        self._unconfirmed: list[Output | Traced] = []

    def process(self, output: Any) -> None:
        self._unconfirmed.append(output)
        self._send(output)

    def finish_bundle(self) -> None:
        while True:
            try:
                self._sender.flush()
            except TooLargeError:
                # The sender now has a lower limit, which the outputs are fitted to.
                for output in self._unconfirmed:
                    self._send(output)
            else:
                self._unconfirmed.clear()
                return

    def teardown(self) -> None:
        # Beam calls this after a failed `setup` too.
        if sender := vars(self).get("_sender"):
            sender.close()

    def _send(self, output: Output | Traced) -> None:
        plain, traces = output if isinstance(output, Traced) else (output, {})
        limits = self._sender.limits
        if traces:
            # A topic with very small messages gets its answers, though not their trace.
            room = limits["decisions"]
            traces = {key: one for key, one in traces.items() if 2 * len(one) < room}
            limits = limits | {"decisions": room - max(map(len, traces.values()), default=0)}
        self._sender.send(*self._encoding.messages(plain, limits), traces)
