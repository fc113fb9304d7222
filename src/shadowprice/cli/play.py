"""Play a recorded log into a Kafka topic."""

import argparse
import math
from collections import Counter
from collections.abc import Iterable, Iterator

from shadowprice.cli import arguments, brokers
from shadowprice.cli.text import complain, counted
from shadowprice.config.input import UNSET, Input
from shadowprice.errors import UsageError

# A pipe may never end, so only this many of its events are put in order.
_MOST_KEPT_OF_PIPE = 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_logs(parser)
    arguments.add_config(parser)
    brokers.add_producer(parser)


def run(args: argparse.Namespace) -> int:
    if not args.kafka:
        raise UsageError("say where the topic is with --kafka HOST:PORT")
    from shadowprice.allocator import load_config
    from shadowprice.beam.replay.inputs import find_logs, read_batches
    from shadowprice.formats.packing import FILTERED
    from shadowprice.formats.playback.messages import to_messages

    config = load_config(args.config)
    if config.keep and args.format != "json":
        complain("warning: request.avsc has no place for the fields of output.keep; JSON has")
    logs = find_logs(args.inputs)
    batches = (batch for log in logs for batch in read_batches(log, config))
    most_kept = _MOST_KEPT_OF_PIPE if any(log.piped for log in logs) else math.inf
    left_out: Counter[str] = Counter()
    renumbered: list[str] = []

    def playable() -> Iterator[tuple[str | None, bytes]]:
        strict = args.format != "json"
        entries = to_messages(
            batches, config, strict=strict, on_renumber=renumbered.append, most_kept=most_kept
        )
        for place, key, message in entries:
            if isinstance(message, bytes):
                yield key, message
                continue
            left_out[message.reason] += 1
            if left_out[message.reason] == 1 and message.reason != FILTERED:
                complain(f"{place}: {message}")

    sent = send(args, playable(), config.input)
    if filtered := left_out.pop(FILTERED, 0):
        complain(f"{counted(filtered, 'row')} left out by [columns] where")
    if left_out:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in left_out.most_common())
        complain(f"{counted(left_out.total(), 'record')} could not be sent: {reasons}")
    if renumbered:
        complain(
            f"warning: the seqs of {counted(len(renumbered), 'key')}, such as {renumbered[0]!r}, "
            "would not keep the order in a stream, so the events were numbered anew"
        )
    return 0 if sent else 1


def send(
    args: argparse.Namespace, requests: Iterable[tuple[str | None, bytes]], settings: Input = UNSET
) -> int:
    """Send keyed JSON requests, in the format and at the rate that the arguments ask for."""
    from shadowprice.brokers.producer import produce

    topic, encode = args.requests_topic, brokers.request_encoder(args, args.format, settings)
    messages = ((key, encode(text)) for key, text in requests)
    sent = produce(brokers.kafka(args), topic, messages, args.rate)
    complain(f"sent {counted(sent, 'request')} to {topic}")
    return sent
