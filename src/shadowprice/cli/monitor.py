"""Show each key's rate, load, prices, cost and faults, from the output topics or a folder."""

import argparse
import contextlib
import signal
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from shadowprice.cli import arguments, brokers
from shadowprice.cli.text import complain, counted
from shadowprice.errors import UsageError

if TYPE_CHECKING:
    from shadowprice.monitor.counting.tally import Tally
    from shadowprice.monitor.sources.folder import FolderSource
    from shadowprice.monitor.sources.topics import TopicSource


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", metavar="DIR", help="the output of a replay")
    parser.add_argument("--key", help="follow only this key, in more detail")
    parser.add_argument("--once", action="store_true", help="stop at the topics' present ends")
    parser.add_argument(
        "--prometheus",
        type=arguments.address,
        metavar="[HOST:]PORT",
        help="serve metrics until stopped (default host: 127.0.0.1)",
    )
    brokers.add_kafka(parser)
    parser.add_argument(
        "--requests-topic",
        metavar="NAME",
        help="the job's input, whose lag is shown (default: requests)",
    )
    brokers.add_topics(parser, "decisions", "summaries", "rejected")
    brokers.add_format(parser, "--format")


def run(args: argparse.Namespace) -> int:
    if bool(args.folder) == bool(args.kafka):
        raise UsageError("give either a replay's folder or --kafka HOST:PORT")
    if args.folder and args.requests_topic is not None:
        raise UsageError("a replay's folder has no input lag; --requests-topic needs --kafka")
    if args.once and args.prometheus:
        raise UsageError("--once would stop before --prometheus is scraped; give one of them")
    from shadowprice.monitor.counting.tally import Tally
    from shadowprice.monitor.display.screens import screen_for
    from shadowprice.monitor.prometheus import serve

    source = _source(args)
    tally = Tally(source.status, args.key)
    screen = screen_for(tally)
    following = bool(args.kafka) and not args.once
    with contextlib.ExitStack() as stack:
        if following or args.prometheus:
            stack.enter_context(_until_stopped())
        if args.prometheus:
            complain(f"metrics are at {stack.enter_context(serve(tally, *args.prometheus))}")
        refresh = stack.enter_context(screen.watching()) if following else None
        for batch in stack.enter_context(contextlib.closing(source.batches())):
            now = time.time()
            tally.take(batch, now)
            if refresh:
                refresh(now)
        if args.prometheus:
            screen.show(time.time())
            while True:
                time.sleep(60)
    if following or not args.prometheus:
        screen.show(time.time())
    return _report(tally, following)


def _source(args: argparse.Namespace) -> "FolderSource | TopicSource":
    if args.folder:
        from shadowprice.monitor.sources.folder import FolderSource

        return FolderSource(args.folder)
    from shadowprice.monitor.sources.topics import TopicSource

    schemas = brokers.schemas(args, patient=False)
    schemas.check()
    topics = brokers.topics(args)
    requests = topics.pop("requests")
    return TopicSource(
        brokers.kafka(args), topics, args.format, schemas, once=args.once, requests_topic=requests
    )


@contextlib.contextmanager
def _until_stopped() -> Iterator[None]:
    """Ctrl-C and SIGTERM are how such a run ends, and both must give the terminal back."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _report(tally: "Tally", following: bool) -> int:
    for stream, count in tally.unreadable.items():
        hint = "; is --format right?" if tally.status.streaming and not tally.keys else ""
        complain(f"{counted(count, 'record')} of {stream} could not be read{hint}")
    if following or tally.keys or tally.counts:
        return 0
    if tally.only is not None:
        complain(f"error: no record has the key {tally.only!r}")
        return 1
    return 1 if tally.unreadable else 0
