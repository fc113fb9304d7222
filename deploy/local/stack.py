"""Kafka, Flink and Python workers together, and the real `shadowprice stream` submitted to them."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from deploy.local.flink import Flink
from deploy.local.flink_job import FlinkJob
from deploy.local.kafka import Kafka
from deploy.local.workers import WorkerPool
from shadowprice.errors import ShadowpriceError

STREAMS = ("requests", "decisions", "summaries", "rejected")
COMMAND = (sys.executable, "-m", "shadowprice")
# Where the broker's password is, for the TaskManager, the workers and commands.
PASSWORD_VARIABLE = "LOCAL_KAFKA_PASSWORD"


@dataclass(frozen=True)
class Stack:
    kafka: Kafka
    flink: Flink
    workers: WorkerPool
    # Added to the environment of the command that submits a job.
    environment: Mapping[str, str] = field(default_factory=dict)

    def create_topics(self, prefix: str = "", partitions: int = 4, **more: Any) -> list[str]:
        """Create the four topics, and return the flags that name them."""
        names = (prefix + name for name in STREAMS)
        self.kafka.create_topics(*names, partitions=partitions, **more)
        return [f"--{name}-topic={prefix}{name}" for name in STREAMS]

    def stream_command(self, config: Path, flags: Sequence[str]) -> list[str]:
        where = [f"--kafka={self.kafka.address}", *self.flink.flags, *self.workers.flags]
        return [*COMMAND, "stream", f"--config={config}", *where, *flags]

    def submit(self, config: Path, flags: Sequence[str]) -> FlinkJob:
        """Returns once the job runs."""
        command = self.stream_command(config, [*flags, "--detach"])
        done = subprocess.run(
            command,
            env={**os.environ, **self.environment},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise ShadowpriceError(f"the job was not submitted: {done.stderr.strip()}")
        job = self.flink.jobs()[-1]
        job.wait_running()
        return job


@contextlib.contextmanager
def local_stack(folder: Path, *, secure: bool = False, optimize: bool = False) -> Iterator[Stack]:
    with Kafka(folder, secure=secure) as kafka:
        secrets = {PASSWORD_VARIABLE: kafka.password}
        flink = Flink(folder, environment=secrets, optimize=optimize)
        with flink, WorkerPool(folder, secrets) as workers:
            yield Stack(kafka, flink, workers)
