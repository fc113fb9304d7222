"""Answer requests over HTTP, through the topics of a running job."""

import argparse
import importlib.util

from shadowprice.cli import arguments, brokers
from shadowprice.cli.text import complain
from shadowprice.config.limits import MAX_RECORD_BYTES
from shadowprice.errors import UsageError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--listen",
        type=arguments.address,
        default="8080",
        metavar="[HOST:]PORT",
        help="(default: 127.0.0.1:8080)",
    )
    add("--config", metavar="FILE", help="the job's, if it has [columns] or [input]")
    add(
        "--timeout",
        type=arguments.within(float, 1, 300),
        default=5,
        metavar="SECONDS",
        help="how long a call waits for its answer (default: 5)",
    )
    add(
        "--max-body",
        type=arguments.within(int, 1, MAX_RECORD_BYTES),
        default=500_000,
        metavar="BYTES",
        help="the largest event (default: 500000)",
    )
    add(
        "--max-waiting",
        type=arguments.within(int, 1, 100_000),
        default=1000,
        metavar="N",
        help="the most calls that wait at once (default: 1000)",
    )
    brokers.add_kafka(parser)
    brokers.add_topics(parser, "requests", "decisions", "summaries", "rejected")
    brokers.add_format(parser, "--format")
    add("--input-format", choices=brokers.FORMATS, help="of requests, if it is not --format")


def run(args: argparse.Namespace) -> int:
    from shadowprice.serve.access import Access

    host, port = args.listen
    access = Access.for_listening_on(host)
    if not args.kafka:
        raise UsageError("say where the job's topics are with --kafka HOST:PORT")
    if not importlib.util.find_spec("aiohttp"):
        raise UsageError("serve needs its extra: pip install 'shadowprice[serve]'")
    import asyncio

    from shadowprice.formats.lists import read_config
    from shadowprice.formats.messages import Decoder
    from shadowprice.formats.request import parse
    from shadowprice.formats.streams import STREAMS
    from shadowprice.serve.app import Server
    from shadowprice.serve.events import EventReader
    from shadowprice.serve.front import Front

    reader, topics = EventReader(args.config and read_config(args.config)), brokers.topics(args)
    if len(set(topics.values())) < len(topics):
        raise UsageError("each of the four streams needs its own topic")
    settings, schemas = brokers.kafka(args), brokers.schemas(args, patient=False)
    settings.check(topics.values())
    schemas.check()
    decoders = {stream: Decoder(args.format, name, schemas) for stream, name in STREAMS.items()}
    input_format = args.input_format or args.format
    to_message = brokers.request_encoder(args, input_format, reader.config.input, patient=False)

    def encode(text: bytes) -> bytes:
        if input_format != "json":
            # Avro cannot carry a bad request to the job.
            parse(text, reader.config.input)
        return to_message(text)

    def announce(port: int) -> None:
        complain(f"listening at http://{f'[{host}]' if ':' in host else host}:{port}")

    front = Front(settings, topics, decoders, encode, args.timeout)
    server = Server(front, reader, access, args.max_body, args.max_waiting)
    asyncio.run(server.run(host, port, announce))
    return 0
