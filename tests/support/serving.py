"""Runs `shadowprice serve`, and calls it."""

import contextlib
import http.client
import json
import os
import subprocess
from typing import NamedTuple

from deploy.local.stack import COMMAND
from tests.support.drive import line


class Response(NamedTuple):
    status: int
    body: dict
    headers: dict


class Client(NamedTuple):
    port: int

    def call(self, method, path, body=None, **headers):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, 60)) as link:
            link.request(method, path, body, headers)
            response = link.getresponse()
            return Response(response.status, json.load(response), dict(response.headers))

    def post(self, event, **headers):
        headers = {"Content-Type": "application/json"} | headers
        return self.call("POST", "/events", line(event), **headers)


@contextlib.contextmanager
def serving(*flags, **environment):
    command = [*COMMAND, "serve", "--listen=0", *map(str, flags)]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, env=os.environ | environment
    ) as server:
        try:
            said = server.stderr.readline()
            assert "listening at http://127.0.0.1:" in said, said
            yield Client(int(said.rpartition(":")[2]))
        finally:
            server.terminate()
            rest = server.communicate(timeout=30)[1]
        assert (server.returncode, rest) == (0, "")
