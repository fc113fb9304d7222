"""Change a limit or a machine of a running job, or charge it spend, and show the key's summary."""

import argparse
import uuid
from typing import TYPE_CHECKING, Any

from shadowprice.cli import arguments, brokers
from shadowprice.cli.text import say, summary_lines
from shadowprice.errors import RequestError, ShadowpriceError, UsageError

if TYPE_CHECKING:
    from shadowprice.brokers.exchange import Exchange, Sent
    from shadowprice.records.outputs import Summary

_NAMES = ("resource", "machine", "like")
_AMOUNTS = ("limit", "capacity", "max_load", "weight", "linear")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("key", metavar="KEY")
    add("action", choices=("set", "add", "drain", "resume", "remove", "charge"))
    add("--resource", metavar="NAME", help="the one to change")
    add("--machine", metavar="NAME", help="the one to change")
    add("--like", metavar="NAME", help="for add: the one whose settings are copied")
    for name in _AMOUNTS:
        about = "for set and add; for a machine, give it once for each dimension"
        add(f"--{name.replace('_', '-')}", action="append", metavar="[DIMENSION=]N", help=about)
    add("--label", action="append", metavar="NAME", help="for set and add: the machine's labels")
    add("--load", action="append", metavar="RESOURCE=N", help="for charge; below 0 is a refund")
    add("--time", help="when it happened (default: as of the key's latest event)")
    add("--json", action="store_true", help="print the summary as JSON")
    seconds = arguments.within(float, 0.1, 3600)
    add("--wait", type=seconds, default=60, metavar="SECONDS", help="for the summary (default: 60)")
    brokers.add_kafka(parser)
    brokers.add_topics(parser, "requests", "summaries", "rejected")
    brokers.add_format(parser, "--input-format")
    brokers.add_format(parser, "--output-format")


def run(args: argparse.Namespace) -> int:
    import msgspec

    from shadowprice.brokers.exchange import Exchange

    value = event_of(args)
    if not args.kafka:
        raise UsageError("say where the job's topics are with --kafka HOST:PORT")
    value = brokers.request_encoder(args, args.input_format, patient=False)(value)
    with Exchange(brokers.kafka(args), [args.summaries_topic, args.rejected_topic]) as exchange:
        parts = _answer(args, exchange, exchange.send(args.requests_topic, args.key, value))
    for part in parts:
        if args.json:
            print(msgspec.json.encode(part).decode())
        for line in () if args.json else summary_lines(part):
            say(line)
    return 0


def event_of(args: argparse.Namespace) -> bytes:
    """As JSON, once it is known to be well formed. It needs no seq."""
    from shadowprice.formats.request import parse
    from shadowprice.formats.values import to_json, without_nulls

    change = {name: getattr(args, name) for name in _NAMES} | {"labels": args.label}
    change |= {name: _amounts(name, getattr(args, name)) for name in _AMOUNTS}
    event: dict[str, Any] = {"key": args.key, "time": args.time}
    if args.action != "charge" and not args.load:
        event["change"] = {"action": args.action, **without_nulls(change)}
    elif args.action == "charge" and not without_nulls(change):
        if not isinstance(load := _amounts("load", args.load), dict):
            raise UsageError("charge needs --load RESOURCE=N")
        # The id asks for a summary.
        event |= {"charge": load, "id": uuid.uuid4().hex}
    else:
        raise UsageError("charge takes --load alone, and no other action takes it")
    text = to_json(without_nulls(event))
    try:
        parse(text)
    except RequestError as error:
        raise UsageError(error.detail) from None
    return text


def _amounts(name: str, given: list[str] | None) -> float | dict[str, float] | None:
    from shadowprice.formats.text.numbers import read_number

    flag = f"--{name.replace('_', '-')}"
    try:
        pairs = (text.rpartition("=") for text in given or ())
        named = {own: read_number(number.strip(), None, flag) for own, _, number in pairs}
    except RequestError as error:
        raise UsageError(error.detail) from None
    if len(named) < len(given or ()) or ("" in named and len(named) > 1):
        raise UsageError(f"{flag} is given twice for the same thing")
    return named.get("", named or None)


def _answer(args: argparse.Namespace, exchange: "Exchange", sent: "Sent") -> list["Summary"]:
    """The parts of the summary that follows the event."""
    from shadowprice.formats.messages import Decoder
    from shadowprice.records.outputs import Rejected, Summary

    schemas, parts = brokers.schemas(args, patient=False), []
    summaries, rejects = (
        Decoder(args.output_format, one, schemas) for one in ("summary", "rejected")
    )
    trigger = "charge" if args.action == "charge" else "change"

    def read(message: Any, decoder: Decoder, kind: Any) -> Any:
        try:
            return decoder.to_output(message.value(), kind)
        except RequestError as error:
            raise ShadowpriceError(
                f"the event is sent, but {message.topic()} cannot be read; "
                f"is --output-format right? ({error})"
            ) from None

    for message in exchange.follow(args.wait):
        if message.topic() == args.rejected_topic:
            rejected = read(message, rejects, Rejected)
            if (rejected.source, rejected.line) == sent:
                raise ShadowpriceError(f"the job rejected it: {rejected.reason}: {rejected.detail}")
        elif message.key() == args.key.encode():
            summary = read(message, summaries, Summary)
            parts += [summary] if summary.trigger == trigger else []
            if len(parts) == summary.parts and summary.trigger == trigger:
                return parts
    raise ShadowpriceError(
        f"no summary came in {args.wait:g} s. The event is at {sent.source}:{sent.line}, and takes "
        "effect when the job reads it, so do not send it again"
    )
