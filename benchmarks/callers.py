"""Callers of `shadowprice serve`, who time each call from its start to its whole answer."""

import asyncio
import itertools
import sys
import time

import aiohttp
import msgspec
import numpy as np

from benchmarks.traffic import Traffic

# For the highest rate: so many callers each ask again as soon as they are answered.
_CALLERS, _CALLS = 512, 20_000


class Callers:
    def __init__(self, port: int, traffic: Traffic) -> None:
        self._url = f"http://127.0.0.1:{port}/events"
        requests = (request for _, request in traffic.requests())
        self._bodies = (msgspec.json.encode(one | {"seq": None}) for one in requests)

    def latencies(self, rate: int, seconds: int) -> np.ndarray:
        """In milliseconds. A call starts on time, whether or not earlier ones are answered."""

        async def paced(session: aiohttp.ClientSession, bodies: list[bytes]) -> list[float]:
            started, calls = time.monotonic(), []
            for i, body in enumerate(bodies):
                await asyncio.sleep(started + i / rate - time.monotonic())
                calls.append(asyncio.create_task(self._call(session, body)))
            return await asyncio.gather(*calls)

        return 1000 * np.array(asyncio.run(self._with_session(paced, rate * seconds)))

    def highest_rate(self) -> float:
        async def flat_out(session: aiohttp.ClientSession, bodies: list[bytes]) -> float:
            async def caller() -> None:
                while bodies:
                    await self._call(session, bodies.pop())

            started = time.monotonic()
            await asyncio.gather(*(caller() for _ in range(_CALLERS)))
            return _CALLS / (time.monotonic() - started)

        return asyncio.run(self._with_session(flat_out, _CALLS))

    async def _with_session(self, run, count: int):
        bodies = list(itertools.islice(self._bodies, count))
        headers = {"Content-Type": "application/json"}
        links = aiohttp.TCPConnector(limit=0)
        async with aiohttp.ClientSession(connector=links, headers=headers) as session:
            return await run(session, bodies)

    async def _call(self, session: aiohttp.ClientSession, body: bytes) -> float:
        started = time.monotonic()
        async with session.post(self._url, data=body) as response:
            answer = await response.read()
        if response.status != 200:
            sys.exit(f"the server answered {response.status}: {answer.decode()}")
        return time.monotonic() - started
