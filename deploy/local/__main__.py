"""`make live`: the whole system on loopback, with simulated traffic, a server and the monitor."""

import argparse
import contextlib
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from deploy.local.stack import COMMAND, local_stack
from deploy.local.waiting import wait_until
from shadowprice.errors import ShadowpriceError
from shadowprice.runners.java_process import LOOPBACK, free_ports

_TRAFFIC = ("simulate", "--problem=welfare", "--keys=6", "--resources=8", "--requests=10000")
_REQUEST = '{"key":"mine","value":2,"load":{"r0":0.5}}'


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", default="600", help="requests a second (default: 600)")
    args, monitor_flags = parser.parse_known_args()
    for stop in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory(prefix="shadowprice-live-") as scratch:
            return _run(Path(scratch), args.rate, monitor_flags)
    except KeyboardInterrupt:
        print("Stopped, and cleaned up.")
        return 0
    except ShadowpriceError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1


def _run(folder: Path, rate: str, monitor_flags: list[str]) -> int:
    config = folder / "config.toml"
    simulate = [*COMMAND, *_TRAFFIC, f"--write-config={config}"]
    subprocess.run(simulate, stdout=subprocess.DEVNULL, check=True)
    print("Starting Kafka and Flink. The first run fetches them.", flush=True)
    with local_stack(folder) as stack:
        stack.create_topics()
        print(f"Kafka is at {stack.kafka.address}, and Flink at http://{stack.flink.address}.")
        print(
            "Submitting the job, which on a first run also compiles. Ctrl-C stops everything.",
            flush=True,
        )
        stack.submit(config, [])
        update = [
            "shadowprice",
            *stack.stream_command(config, ["--update", "--detach"])[len(COMMAND) :],
        ]
        print(f"After an edit of the config, upgrade it with:\n  {shlex.join(update)}", flush=True)
        kafka = f"--kafka={stack.kafka.address}"
        traffic = [*COMMAND, *_TRAFFIC, kafka, f"--rate={rate}", "--epochs=0"]
        [port] = free_ports(1)
        url = f"http://{LOOPBACK}:{port}/events"
        ask = ["curl", "-H", "Content-Type: application/json", "-d", _REQUEST, url]
        with _child([*COMMAND, "serve", kafka, f"--listen={port}"]), _child(traffic):
            wait_until(lambda: _is_listening(port), "the server")
            print(f"Ask for a decision with:\n  {shlex.join(ask)}", flush=True)
            if sys.stdin.isatty() and sys.stdout.isatty():
                print("The monitor takes the whole screen. Press Enter to open it.")
                sys.stdin.readline()
            with _child([*COMMAND, "monitor", kafka, *monitor_flags]) as monitor:
                return monitor.wait()


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


@contextlib.contextmanager
def _child(command: list[str]) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command) as process:
        try:
            yield process
        finally:
            # The monitor needs a moment to give the terminal back.
            process.send_signal(signal.SIGINT)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(3)
            process.kill()


if __name__ == "__main__":
    sys.exit(main())
