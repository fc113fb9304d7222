"""Arguments that say where topics are, and how their messages are written."""

import argparse
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

from shadowprice.brokers.kafka import KafkaSettings
from shadowprice.brokers.properties import REGISTRY_PREFIX, read_properties
from shadowprice.cli.arguments import within
from shadowprice.cli.text import complain
from shadowprice.config.input import UNSET, Input

if TYPE_CHECKING:
    from shadowprice.brokers.registry import Schemas

FORMATS = ("json", "avro", "confluent")


def add_kafka(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("Kafka and schemas").add_argument
    add("--kafka", metavar="HOST:PORT", help="the bootstrap servers")
    add("--kafka-config", metavar="FILE", help="client properties, such as those of TLS and SASL")
    add("--schema-registry", metavar="URL", help="where Confluent-framed schemas are")
    add(
        "--schema-file",
        action="append",
        default=[],
        metavar="[ID=]FILE",
        help="the schema that plain Avro, or framed Avro with that id, was written with",
    )


def add_topics(parser: argparse.ArgumentParser, *streams: str) -> None:
    for stream in streams:
        parser.add_argument(
            f"--{stream}-topic", default=stream, metavar="NAME", help=f"(default: {stream})"
        )


def add_format(parser: argparse.ArgumentParser, flag: str) -> None:
    parser.add_argument(
        flag,
        choices=FORMATS,
        default="json",
        help="of messages (default: json)",
    )


def add_producer(parser: argparse.ArgumentParser) -> None:
    add_kafka(parser)
    add_topics(parser, "requests")
    add_format(parser, "--format")
    parser.add_argument(
        "--rate",
        type=within(float, 0.001, 1e9),
        metavar="N",
        help="requests a second (default: no limit)",
    )


def topics(args: argparse.Namespace) -> dict[str, str]:
    given = vars(args).items()
    return {name.removesuffix("_topic"): topic for name, topic in given if name.endswith("_topic")}


def kafka(args: argparse.Namespace) -> KafkaSettings:
    """The settings are read, and their warnings given, once for a command."""
    if "kafka_settings" not in args:
        args.kafka_settings = KafkaSettings(args.kafka, _properties(args))
        for warning in args.kafka_settings.warnings():
            complain(f"warning: {args.kafka_config}: {warning}")
    settings: KafkaSettings = args.kafka_settings
    return settings


def schemas(args: argparse.Namespace, *, patient: bool = True) -> "Schemas":
    """Unless `patient`, an outage of the registry is reported within seconds."""
    from shadowprice.brokers.registry import SHORT_PATIENCE, Schemas, read_schema_files

    own = {
        name.removeprefix(REGISTRY_PREFIX): value
        for name, value in _properties(args).items()
        if name.startswith(REGISTRY_PREFIX)
    }
    url = own.pop("url", None)
    found = Schemas(read_schema_files(args.schema_file), args.schema_registry or url, own)
    return found if patient else dataclasses.replace(found, patience=SHORT_PATIENCE)


def request_encoder(
    args: argparse.Namespace, message_format: str, settings: Input = UNSET, *, patient: bool = True
) -> Callable[[bytes], bytes]:
    """Turns a valid request's JSON into a message for the requests topic."""
    from shadowprice.formats.messages import Encoder
    from shadowprice.formats.playback.messages import as_avro_record

    found = schemas(args, patient=patient)
    if message_format == "json":
        return bytes
    is_framed = message_format == "confluent"
    schema_id = found.register(args.requests_topic, "request") if is_framed else None
    encode = Encoder(message_format, "request", schema_id).encode
    return lambda text: encode([as_avro_record(text, settings)])[0]


def _properties(args: argparse.Namespace) -> dict[str, str]:
    return read_properties(args.kafka_config) if args.kafka_config else {}
