"""Both Flink images at work, with the manifests' arguments and Beam's own entry point."""

import contextlib
import json
import os
import signal
import subprocess

import pytest
import yaml

from deploy.local import Flink, Kafka
from deploy.local.images import buildah
from deploy.local.stack import Stack
from tests.support import ROOT
from tests.support.budgets import bid
from tests.support.drive import line
from tests.support.topics import Tail, producer

pytestmark = [pytest.mark.images, pytest.mark.timeout(900)]

BUILDAH = buildah(ROOT / "build/images")
CONFIG = 'problem = "welfare"\npolicy = "greedy"\nhorizon = 100\nresources.usd.limit = {}\n'


def said(*words):
    return subprocess.run([*BUILDAH, *words], check=True, capture_output=True, text=True).stdout


@contextlib.contextmanager
def container(image, *flags):
    """The command that runs its entry point, as its own user."""
    entry = json.loads(said("inspect", "--type=image", image))["OCIv1"]["config"]["Entrypoint"]
    name = said("from", "--pull-never", image).strip()
    try:
        yield [*BUILDAH, "run", "--isolation=chroot", *flags, name, "--", *entry]
    finally:
        said("rm", name)


@contextlib.contextmanager
def running(command):
    with subprocess.Popen(command, stdin=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            for pid in [*descendants(process.pid), process.pid]:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)


def descendants(pid):
    found = subprocess.run(["pgrep", "--parent", str(pid)], capture_output=True).stdout.split()
    return [one for child in map(int, found) for one in (child, *descendants(child))]


def test_the_images_submit_a_job_decide_requests_and_update_it(tmp_path):
    pod = yaml.safe_load((ROOT / "deploy/flink/submit.yaml").read_text())["spec"]["template"][
        "spec"
    ]
    settings = tmp_path / "settings"
    settings.mkdir(mode=0o755)
    (settings / "kafka.properties").touch()
    with (
        Kafka(tmp_path) as kafka,
        Flink(
            tmp_path, settings={"execution.checkpointing.savepoint-dir": tmp_path.as_uri()}
        ) as flink,
        container("shadowprice-submit", f"--volume={settings}:/etc/shadowprice:ro") as submit,
        container("shadowprice-worker") as worker,
        running([*worker, "--worker_pool"]),
    ):
        stack = Stack(kafka, flink, None)
        stack.create_topics()
        words = [*pod["containers"][0]["args"], f"--kafka={kafka.address}", *flink.flags]
        tail, sender = Tail(stack, "", 4), producer(stack)
        for sent, limit in ((10, 3), (20, 5)):
            (settings / "config.toml").write_text(CONFIG.format(limit))
            subprocess.run([*submit, *words], check=True, stdin=subprocess.DEVNULL)
            for _ in range(10):
                sender.produce("requests", line(bid(1, key="k")), "k")
            sender.flush()
            tail.until(lambda sent=sent: len(tail.copies) == sent, flink.jobs()[-1])
            assert sum(decision.fraction for decision in tail.firsts()) == limit
        tail.close()
        assert flink.jobs()[-1].last_exception() is None
