"""The server's OpenAPI description. Its schemas are made from the records' own types."""

import functools
from importlib import metadata
from typing import Any

import msgspec

from shadowprice.formats.request import Request
from shadowprice.records.outputs import Decision, Summary


class Receipt(msgspec.Struct):
    """The event is in the topic, at this partition and offset."""

    id: str
    source: str
    line: int


class Refusal(msgspec.Struct):
    """If the job has rejected the event, it has all the fields of a rejected record."""

    reason: str
    detail: str
    id: str | None = None


class Health(msgspec.Struct):
    status: str


_UNAUTHORIZED = {401: (Refusal, "The token is missing or wrong.")}
_POSTED = _UNAUTHORIZED | {
    200: (Decision, "A request's decision. If it is declined, its fraction is 0."),
    202: (Receipt, "Kafka has the release, change or charge."),
    400: (Refusal, "The body is not JSON."),
    403: (Refusal, "It came from a web page, or it needs the administrator's token."),
    408: (Refusal, "The body came too slowly."),
    409: (Refusal, "Its seq or its id is taken."),
    413: (Refusal, "The body is too large."),
    415: (Refusal, "The Content-Type is not application/json."),
    422: (Refusal, "The event is rejected."),
    503: (Refusal, "The server is busy, or Kafka is away. Ask again with the same id."),
    504: (Refusal, "No answer came in time. Ask again with the same id."),
}
_KEY = _UNAUTHORIZED | {
    200: (Summary, "Its latest summary. `remaining` is what is left of each limit."),
    404: (Refusal, "The key has no summary."),
    503: (Refusal, "The server has not read all summaries."),
}
_HEALTH = {200: (Health, "It can take events."), 503: (Refusal, "It is behind, or Kafka is away.")}


@functools.cache
def description() -> dict[str, Any]:
    kinds = Request, Decision, Summary, Receipt, Refusal, Health
    _, schemas = msgspec.json.schema_components(kinds, ref_template="#/components/schemas/{name}")
    post = _operation("Send one event", _POSTED)
    post["requestBody"] = {"required": True, **_content(Request)}
    get = _operation("See what a key has left", _KEY)
    get["parameters"] = [
        {"name": "key", "in": "path", "required": True, "schema": {"type": "string"}}
    ]
    health = _operation("Check the server", _HEALTH) | {"security": []}
    return {
        "openapi": "3.1.0",
        "info": {"title": "shadowprice", "version": metadata.version("shadowprice")},
        "security": [{"token": []}, {}],
        "paths": {
            "/events": {"post": post},
            "/keys/{key}": {"get": get},
            "/health": {"get": health},
        },
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(summary: str, responses: dict[int, Any]) -> dict[str, Any]:
    described = {
        str(status): {"description": text, **_content(kind)}
        for status, (kind, text) in sorted(responses.items())
    }
    return {"summary": summary, "responses": described}


def _content(kind: type) -> dict[str, Any]:
    schema = {"$ref": f"#/components/schemas/{kind.__name__}"}
    return {"content": {"application/json": {"schema": schema}}}
