"""Run the live job: requests from a topic; decisions, summaries and rejected records to three."""

import argparse
import dataclasses
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shadowprice.cli import arguments, brokers
from shadowprice.cli.text import complain
from shadowprice.config.table import parse_duration
from shadowprice.errors import UsageError

if TYPE_CHECKING:
    from shadowprice.beam.io.topics import Encoding, Topics
    from shadowprice.brokers.registry import Schemas
    from shadowprice.runners.submit import Launch

_MOST_SHARDS = 4096
# Compaction may keep only the latest summary of each key, but not so with these.
_KEPT_WHOLE = ("requests", "decisions", "rejected")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    arguments.add_config(parser)
    arguments.add_policy(parser)
    brokers.add_kafka(parser)
    add(
        "--kafka-jar",
        action="append",
        default=[],
        type=_jar,
        metavar="FILE",
        help="a jar that Java's Kafka client needs, such as a login module's",
    )
    add("--pubsub", metavar="PROJECT", help="use Pub/Sub in this project, in place of Kafka")
    add("--requests-subscription", metavar="NAME", help="Pub/Sub: read this, and not the topic")
    brokers.add_topics(parser, "requests", "decisions", "summaries", "rejected")
    add(
        "--start",
        choices=("earliest", "latest"),
        default="earliest",
        help="where a new job starts in a Kafka topic (default: earliest)",
    )
    brokers.add_format(parser, "--input-format")
    brokers.add_format(parser, "--output-format")
    add("--summaries-dir", metavar="DIR", help="also write summaries to rolling files here")
    add("--summaries-roll", type=_seconds, default=300.0, metavar="TIME", help="(default: 5m)")
    arguments.add_history(parser)
    arguments.add_initial_state(parser)
    add(
        "--shards",
        type=_shards,
        metavar="N",
        help="into how many shards a new job puts its keys; 0 keeps each apart (default: 16)",
    )
    add("--skip-checks", action="store_true", help="for brokers that only the workers can reach")
    add("--update", action="store_true", help="replace the job of this name, and keep its state")
    add("--fresh", action="store_true", help="start with no state, though a job has run before")
    add("--state-dir", type=Path, metavar="DIR", help="with no --runner: where state is kept")
    add("--detach", action="store_true", help="return once the job runs on its cluster")
    arguments.take_beam_flags(parser)


def run(args: argparse.Namespace) -> int:
    if bool(args.kafka) == bool(args.pubsub):
        raise UsageError("give one of --kafka HOST:PORT and --pubsub PROJECT")
    if args.kafka_jar and not args.kafka:
        raise UsageError("--kafka-jar goes with --kafka")
    names = brokers.topics(args)
    if len(set(names.values())) < len(names):
        raise UsageError("the four topics must differ")
    schemas = dataclasses.replace(brokers.schemas(args), subject=f"{names['requests']}-value")
    if args.input_format == "confluent" and not (schemas.url or schemas.files.keys() - {None}):
        raise UsageError("the confluent format needs --schema-registry or --schema-file ID=FILE")
    from shadowprice.allocator import load_config

    config = load_config(args.config, policy=args.policy)
    if any(one.order.by == "time" for one in config.all_settings()):
        complain("warning: a stream cannot be sorted by time; events are taken as they arrive")
    if not args.skip_checks:
        schemas.check()
        if args.kafka:
            brokers.kafka(args).check(names.values())
            brokers.kafka(args).refuse_compacted(names[one] for one in _KEPT_WHOLE)

    from apache_beam.options.pipeline_options import GoogleCloudOptions

    from shadowprice.beam.io.messages import MessageReader
    from shadowprice.beam.replay.handover import find_states
    from shadowprice.beam.replay.inputs import locate
    from shadowprice.beam.step import StepSettings
    from shadowprice.beam.stream.boot import rehearse_at_boot
    from shadowprice.beam.stream.pipeline import build_stream
    from shadowprice.cli.history import learn_history
    from shadowprice.cli.launch import planned
    from shadowprice.runners.options import runner_name
    from shadowprice.runners.stream_options import streaming_options
    from shadowprice.runners.submit import run_live

    reader = MessageReader(args.input_format, schemas, config)
    one_stage = bool(args.kafka) and reader.is_request_json and not brokers.kafka(args).needs_java
    options = streaming_options(
        args.beam_flags, kafka=bool(args.kafka), detach=args.detach, one_stage=one_stage
    )
    rehearse_at_boot(options, config)
    initial = find_states(args.initial_state, config)
    history = learn_history(args.history, config)
    step_settings = StepSettings(config, False, initial, wall_clock=True, history=history)
    encoding = _encoding(args.output_format, names, schemas)
    if args.update and runner_name(options) == "dataflow":
        options.view_as(GoogleCloudOptions).update = True

    def build(pipeline: Any) -> None:
        outputs = build_stream(pipeline, step_settings, topics, reader, encoding)
        if args.summaries_dir:
            from shadowprice.beam.io.rolling import WriteRollingSummaries

            outputs | WriteRollingSummaries(locate(args.summaries_dir), args.summaries_roll)

    with planned(args, options, config) as launch:
        topics = _topics(args, names, options, launch)
        run_live(build, options, launch, complain)
    return 0


def _topics(
    args: argparse.Namespace, names: dict[str, str], options: Any, launch: "Launch"
) -> "Topics":
    if args.kafka:
        from shadowprice.beam.io.kafka import KafkaTopics

        return KafkaTopics(
            brokers.kafka(args),
            names,
            options,
            start=args.start,
            reachable=not args.skip_checks,
            jars=args.kafka_jar,
            shards=args.shards,
            job_id=launch.job_id,
            fresh=args.fresh,
            resumes=bool(args.update or launch.saved),
        )
    from shadowprice.beam.io.pubsub import PubSubTopics

    topics = PubSubTopics(args.pubsub, names, args.requests_subscription, args.shards)
    if not args.skip_checks:
        topics.check()
    return topics


def _encoding(message_format: str, names: dict[str, str], schemas: "Schemas") -> "Encoding":
    from shadowprice.beam.io.topics import Encoding
    from shadowprice.formats.messages import Encoder
    from shadowprice.formats.writers import STREAMS

    encoders = {}
    for stream, schema in STREAMS.items():
        framed = message_format == "confluent"
        schema_id = schemas.register(names[stream], schema) if framed else None
        encoders[stream] = Encoder(message_format, schema, schema_id)
    return Encoding(encoders, {stream: names[stream] for stream in STREAMS})


def _jar(text: str) -> Path:
    if not zipfile.is_zipfile(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a jar that can be read")
    return Path(text).absolute()


def _shards(text: str) -> int:
    if not text.isdecimal() or int(text) > _MOST_SHARDS:
        raise argparse.ArgumentTypeError(f"{text!r} is not a count from 0 to {_MOST_SHARDS:,}")
    return int(text)


def _seconds(text: str) -> float:
    seconds = parse_duration(text)
    if not seconds or seconds < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time of 1s or more, such as 5m")
    return seconds
