"""Pub/Sub as source and sink, through Beam's own connector."""

import importlib
import os
import re
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import apache_beam as beam
from apache_beam.io.gcp.pubsub import PubsubMessage, ReadFromPubSub, WriteToPubSub
from apache_beam.utils.timestamp import Timestamp

from shadowprice.beam.batching import Message
from shadowprice.beam.elements import SHARDS, Element, label_for
from shadowprice.beam.io.messages import MessageReader
from shadowprice.beam.io.topics import Encoding, ReadMessagesFn, encode_streams
from shadowprice.errors import ShadowpriceError, UsageError
from shadowprice.formats.fitting import Keyed
from shadowprice.ledger.feed import Feed
from shadowprice.runners.options import runner_name

_PATIENCE = 5.0
# Pub/Sub takes 10 MB in one call, with all its framing.
_MOST_BYTES = 7_000_000
_MOST_ATTRIBUTE_BYTES = 1024
# Beam's connector takes no project's number.
_PROJECT = re.compile(r"[a-z][-a-z0-9:.]{4,61}[a-z0-9]")
_NAME = re.compile(r"[A-Za-z][\w.~+%-]{2,254}", re.ASCII)


class PubSubTopics:
    """`names` are by stream, "requests" included. Each name is short, or a whole path."""

    # A subscription may begin anywhere in a key's stream, and keeps no order.
    feed = Feed(midway=True, stable_positions=True, keeps_order=False)

    def __init__(
        self,
        project: str,
        names: dict[str, str],
        subscription: str | None,
        shards: int | None = None,
    ) -> None:
        self._shards = SHARDS if shards is None else shards
        self.is_traced = False
        self.step_label = label_for("Decide", self._shards)
        self._outputs = {stream: _path(project, "topic", name) for stream, name in names.items()}
        if len(set(self._outputs.values())) < len(names):
            raise UsageError("the four topics must differ")
        requests = self._outputs.pop("requests")
        self._kind = "subscription" if subscription else "topic"
        self._source = _path(project, "subscription", subscription) if subscription else requests
        _google()

    def check(self) -> None:
        """Fails within seconds if credentials, the service or a topic is not there."""
        google = _google()
        try:
            publisher = google.cloud.pubsub.PublisherClient()
            subscriber = google.cloud.pubsub.SubscriberClient()
        except google.auth.exceptions.GoogleAuthError as error:
            cause = str(error.args[0]).partition(". ")[0].rstrip(".")
            raise ShadowpriceError(
                f"no credentials for Pub/Sub ({cause}): run `gcloud auth application-default "
                "login`, or set GOOGLE_APPLICATION_CREDENTIALS"
            ) from None
        with publisher, subscriber:
            if self._kind == "topic":
                _look_up(publisher.get_topic, "topic", self._source)
            else:
                found = _look_up(subscriber.get_subscription, "subscription", self._source)
                if found.topic in self._outputs.values():
                    raise UsageError(f"{self._source} reads {found.topic}, which the job writes")
                if "dead_letter_policy" in found or "retry_policy" in found:
                    raise UsageError(
                        f"{self._source} has a dead-letter topic or a retry policy, which Dataflow "
                        "does not support, and with which requests can be lost; remove them"
                    )
            for topic in self._outputs.values():
                _look_up(publisher.get_topic, "topic", topic)

    def read(self, pipeline: Any, reader: MessageReader) -> Any:
        if runner_name(pipeline.options) not in ("dataflow", "bundlebaseddirect"):
            raise UsageError("Beam reads Pub/Sub only on Dataflow, or with no --runner")
        # A message's id comes only with its attributes.
        source = ReadFromPubSub(**{self._kind: self._source}, with_attributes=True)
        gather = beam.ParDo(_ReadPublishedFn(self._source, reader, self._shards))
        return pipeline | "Read" >> source | "Gather" >> gather.with_output_types(Element)

    def write(self, outputs: Any, encoding: Encoding) -> None:
        limits = dict.fromkeys(self._outputs, _MOST_BYTES)
        for stream, messages in encode_streams(outputs, encoding, limits).items():
            labelled = messages | f"Label {stream}" >> beam.Map(_to_publish)
            sink = WriteToPubSub(self._outputs[stream], with_attributes=True)
            labelled | f"Write {stream}" >> sink


class _ReadPublishedFn(ReadMessagesFn):
    def __init__(self, source: str, reader: MessageReader, shards: int) -> None:
        super().__init__(reader, shards)
        self._source = source

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        # Timed from its publication, a request in a backlog would have used up its wait unread.
        yield from super().process(element, max(timestamp, Timestamp.now()))

    def read(self, element: Any) -> Message:
        # Ids are numbers in practice, but Pub/Sub does not promise it.
        number = re.search(r"[0-9]{1,18}$", element.message_id or "")
        return self.message(self._source, int(number[0]) if number else 0, element.data)


def _to_publish(message: Keyed) -> PubsubMessage:
    key, value = message
    label = key[:_MOST_ATTRIBUTE_BYTES].decode(errors="ignore")
    return PubsubMessage(value, {"key": label} if label else {})


def _path(project: str, kind: str, name: str) -> str:
    if whole := re.fullmatch(rf"projects/([^/]+)/{kind}s/([^/]+)", name):
        project, name = whole.groups()
    if not _PROJECT.fullmatch(project):
        raise UsageError(f"{project!r} is not the id of a Google Cloud project")
    if not _NAME.fullmatch(name):
        raise UsageError(f"{name!r} is not a {kind}'s name, or projects/PROJECT/{kind}s/NAME")
    return f"projects/{project}/{kind}s/{name}"


def _look_up(get: Callable[..., Any], kind: str, path: str) -> Any:
    errors = _google().api_core.exceptions
    try:
        return get(request={kind: path}, retry=None, timeout=_PATIENCE)
    except errors.NotFound:
        raise ShadowpriceError(f"Pub/Sub has no {kind} {path}") from None
    except errors.PermissionDenied:
        raise ShadowpriceError(
            f"Pub/Sub refuses to show {path}: grant roles/pubsub.viewer, or pass --skip-checks"
        ) from None
    except errors.GoogleAPICallError as error:
        emulator = os.environ.get("PUBSUB_EMULATOR_HOST")
        place = f"the Pub/Sub emulator at {emulator}" if emulator else "Pub/Sub"
        raise ShadowpriceError(f"cannot reach {place}: {' '.join(str(error).split())}") from None


def _google() -> ModuleType:
    try:
        for name in ("api_core.exceptions", "auth.exceptions", "cloud.pubsub"):
            importlib.import_module(f"google.{name}")
    except ImportError:
        raise UsageError("Pub/Sub needs an extra: pip install 'shadowprice[gcp]'") from None
    return importlib.import_module("google")
