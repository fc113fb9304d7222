"""The HTTP routes, and what each refuses."""

import asyncio
import contextlib
import signal
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from shadowprice.errors import RequestError, ShadowpriceError
from shadowprice.formats.request import parse
from shadowprice.records.outputs import Decision, Rejected
from shadowprice.serve.access import ADMIN_TOKEN, Access, is_loopback
from shadowprice.serve.calls import Answer, Place
from shadowprice.serve.events import Event, EventReader
from shadowprice.serve.front import Front
from shadowprice.serve.openapi import description

# By the reason for a rejection. Any other has 422.
_STATUSES = {"bad_syntax": 400, "duplicate": 409, "duplicate_id": 409, "too_large": 413}
_OPEN_PATHS = ("/health", "/openapi.json")
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_BY_STATUS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}


class Server:
    def __init__(
        self, front: Front, reader: EventReader, access: Access, max_body: int, max_waiting: int
    ) -> None:
        self._front, self._reader, self._access = front, reader, access
        self._max_body, self._max_waiting, self._waiting = max_body, max_waiting, 0
        self.app = web.Application(middlewares=[self._guard], client_max_size=max_body + 1)
        self.app.router.add_post("/events", self._post_event)
        self.app.router.add_get("/keys/{key:.+}", self._get_key)
        self.app.router.add_get("/health", self._get_health)
        self.app.router.add_get("/openapi.json", self._get_description)

    async def run(self, host: str, port: int, on_listening: Callable[[int], None]) -> None:
        """Until Ctrl-C or SIGTERM. Calls that are waiting then still get their answers."""
        stopped = asyncio.Event()
        for stop in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(stop, stopped.set)
        following = asyncio.create_task(self._front.run())
        following.add_done_callback(lambda _: stopped.set())
        runner = web.AppRunner(self.app, access_log=None, auto_decompress=False)
        await runner.setup()
        try:
            while not (self._front.is_current() or stopped.is_set()):
                await asyncio.sleep(0.02)
            if not stopped.is_set():
                await web.TCPSite(runner, host, port, backlog=self._max_waiting).start()
                on_listening(runner.addresses[0][1])
            await stopped.wait()
        except OSError as error:
            raise ShadowpriceError(f"cannot listen on {host}:{port}: {error.strerror}") from None
        finally:
            await runner.cleanup()
            following.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await following

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if "Origin" in request.headers:
            return _refusal(403, "forbidden", "a web page may not call this server")
        # A web page can reach loopback under a name of its own, which then shows here.
        if not self._access.token and not is_loopback(_host_of(request)):
            return _refusal(403, "forbidden", "with no token, only loopback's names are served")
        if request.path not in _OPEN_PATHS and not self._access.admits(_authorization(request)):
            return _refusal(401, "unauthorized", "send the header Authorization: Bearer TOKEN")
        try:
            return await handler(request)
        except web.HTTPRequestEntityTooLarge:
            return _refusal(413, "too_large", f"a body may have {self._max_body:,} bytes")
        except web.HTTPClientError as error:
            return _refusal(error.status, "no_route", "GET /openapi.json lists what is served")
        except RequestError as error:
            return _refusal(_STATUSES.get(error.reason, 422), error.reason, error.detail)

    async def _post_event(self, request: web.Request) -> web.Response:
        if request.content_type != "application/json" or "Content-Encoding" in request.headers:
            return _refusal(
                415, "wrong_format", "send plain JSON, as Content-Type: application/json"
            )
        if (request.content_length or 0) > self._max_body:
            raise web.HTTPRequestEntityTooLarge(self._max_body, request.content_length or 0)
        if self._waiting >= self._max_waiting:
            return _refusal(503, "busy", f"{self._waiting:,} calls are waiting; it was not sent")
        self._waiting += 1
        try:
            return await self._exchange(request)
        finally:
            self._waiting -= 1

    async def _exchange(self, request: web.Request) -> web.Response:
        try:
            async with asyncio.timeout(self._front.timeout):
                event = self._reader.read(await request.read())
        except (TimeoutError, ConnectionError):
            return _refusal(408, "timeout", "the body did not come in time; it was not sent")
        if event.is_privileged and not self._access.is_admin(_authorization(request)):
            parse(event.text, self._reader.config.input)
            return _refusal(403, "forbidden", f"a change or a charge needs ${ADMIN_TOKEN}")
        if not await self._in_time(self._front.is_current):
            detail = "the server is behind its topics, or cannot reach Kafka; it was not sent"
            return _refusal(503, "unavailable", detail, id=event.posted.id)
        call, is_new = self._front.call_for(event)
        try:
            async with asyncio.timeout(self._front.timeout):
                answer = await self._front.answer_to(call)
        except TimeoutError:
            cause = self._front.trouble or f"no answer came in {self._front.timeout:g} s"
            detail = f"{cause}. It may still take effect: ask again with this id"
            return _refusal(504, "timeout", detail, id=event.posted.id)
        response = _response_for(event, answer)
        response.headers.update({} if is_new else {"Idempotent-Replayed": "true"})
        return response

    async def _get_key(self, request: web.Request) -> web.Response:
        if not await self._in_time(self._front.has_all_summaries):
            return _refusal(503, "unavailable", "the server has not read all summaries")
        if summary := self._front.summary(request.match_info["key"]):
            return _json(200, summary)
        return _refusal(404, "unknown_key", self._front.trouble or "the key has no summary yet")

    async def _get_health(self, _: web.Request) -> web.Response:
        if self._front.is_current():
            return _json(200, {"status": "ok"})
        return _refusal(503, "unavailable", "it is behind its topics, or cannot reach Kafka")

    async def _get_description(self, _: web.Request) -> web.Response:
        return _json(200, description())

    async def _in_time(self, is_ready: Callable[[], bool]) -> bool:
        """A server that has fallen behind gets a moment to catch up."""
        for _ in range(int(self._front.timeout * 25)):
            if is_ready():
                return True
            await asyncio.sleep(0.02)
        return False


def _response_for(event: Event, answer: Answer) -> web.Response:
    match answer:
        case Decision():
            return _json(200, answer)
        case Rejected():
            return _json(_STATUSES.get(answer.reason, 422), answer)
        case Place():
            return _json(202, {"id": event.posted.id, **answer._asdict()})
    detail = f"Kafka has not confirmed it ({answer}): ask again with this id"
    return _refusal(503, "unavailable", detail, id=event.posted.id)


def _refusal(status: int, reason: str, detail: str, **more: str) -> web.Response:
    detail = detail.encode(errors="backslashreplace").decode()
    return _json(status, {"reason": reason, "detail": detail, **more})


def _json(status: int, body: Any) -> web.Response:
    headers = _HEADERS | _BY_STATUS.get(status, {})
    text = msgspec.json.encode(body) + b"\n"
    return web.Response(status=status, body=text, content_type="application/json", headers=headers)


def _authorization(request: web.Request) -> str:
    return request.headers.get("Authorization", "")


def _host_of(request: web.Request) -> str:
    try:
        return urlsplit(f"//{request.headers.get('Host', '')}").hostname or ""
    except ValueError:
        return ""
