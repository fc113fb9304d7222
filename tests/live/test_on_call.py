"""What an operator does to one job, and what may go wrong around it. Each test takes it on."""

import contextlib
import json
import os
import re
import signal
import subprocess
import threading
import time

import pytest
from confluent_kafka.admin import AdminClient

from deploy.local.stack import COMMAND
from deploy.local.waiting import wait_until
from shadowprice.beam.stream.saved import keys_in
from shadowprice.runners import java
from shadowprice.runners.flink_rest import FlinkCluster
from shadowprice.runners.pipeline import cause_in
from shadowprice.runners.savepoint import local_savepoint
from tests.support.budgets import at, bid
from tests.support.drive import line
from tests.support.life import spend_through_a_crash
from tests.support.topics import Tail, producer

pytestmark = [pytest.mark.live, pytest.mark.timeout(400)]

CONFIG = 'problem = "welfare"\npolicy = "greedy"\nperiod = "1d"\nwhole = true\n'
CONFIG += 'resources.usd.limit = {}\ncompletions.expire = "1d"\ncompletions.on_expire = "charge"\n'
CONFIG += "keys.k.completions = false\n"
CROWD = [f"c{i}" for i in range(2000)]
FLAGS = ["--checkpointing_interval=3000", "--checkpoint_timeout_millis=15000"]


def run(*words):
    return subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=200)


def refusal(*words):
    ran = run(*words)
    assert (ran.returncode, "Traceback" in ran.stderr) == (1, False), ran.stderr
    return ran.stderr.splitlines()[-1]


class Desk:
    """A key with a daily budget, whose bids are of 10 each; and a crowd whose jobs finish."""

    def __init__(self, stack, folder, prefix):
        self.stack, self.prefix, self.config = stack, prefix, folder / "config.toml"
        self.config.write_text(CONFIG.format(50))
        self.topics = stack.create_topics(prefix, 2)
        self.flags = [*self.topics, *FLAGS, f"--job_name={prefix}job"]
        self.tail, self.sent, self.job = Tail(stack, prefix, 2), 0, self

    def state(self):
        """For a job with no cluster, in the place of Flink's."""
        return "RUNNING"

    last_exception = state

    def send(self, count):
        sender = producer(self.stack)
        for seq in range(self.sent, self.sent + count):
            sender.produce(
                f"{self.prefix}requests", line(bid(10, at(minutes=seq), key="k", seq=seq)), "k"
            )
        assert sender.flush(60) == 0
        self.sent += count

    def spent_after(self, count):
        self.send(count)
        self.tail.until(lambda: len(self.tail.of("k")) == self.sent, self.job, patience=90)
        return 10 * sum(one.fraction for one in self.tail.firsts() if one.key == "k")

    def repeats(self):
        return len(self.tail.decisions) - len(self.tail.copies)

    def admitted(self, name, usd, finished=()):
        """Which keys of the crowd take a job, once those that have `finished` end their first."""
        sender, due = producer(self.stack), len(self.tail.copies) + len(CROWD)
        events = [{"key": key, "release": "first", "used": {"usd": 0}} for key in finished]
        for event in (*events, *(bid(usd, at(), key=key, id=name) for key in CROWD)):
            sender.produce(f"{self.prefix}requests", line(event), event["key"])
        assert sender.flush(60) == 0
        self.tail.until(lambda: len(self.tail.copies) == due, self.job)
        return {one.key for one in self.tail.decisions if one.id == name and one.fraction}

    def stream(self, *flags):
        return self.stack.stream_command(self.config, [*self.flags, "--detach", *flags])

    def update(self):
        self.job = self.stack.submit(self.config, [*self.flags, "--update"])

    def change(self, *words):
        topics = (flag for flag in self.topics if "decisions" not in flag)
        return [*COMMAND, "change", *words, f"--kafka={self.stack.kafka.address}", *topics]


@pytest.fixture(scope="module")
def desk(stack, tmp_path_factory):
    desk = Desk(stack, tmp_path_factory.mktemp("desk"), "desk-")
    yield desk
    desk.tail.close()


def test_the_command_tells_the_truth_though_the_job_manager_pauses_as_it_takes_the_job(desk):
    flink = desk.stack.flink

    def pause():
        while "submission 'desk-job'" not in flink.job_manager_log.read_text():
            time.sleep(0.05)
        with flink.job_manager_paused():
            time.sleep(12)

    pausing = threading.Thread(target=pause, daemon=True)
    pausing.start()
    desk.update()
    pausing.join(1)
    assert not pausing.is_alive()
    assert desk.spent_after(7) == 50
    assert desk.admitted("first", 50) == {*CROWD}


@pytest.mark.parametrize("flags", [["--job_name=other"], ["--fresh", "--skip-checks"]])
def test_a_second_job_is_refused(desk, flags):
    assert f"job {desk.job.id} is reading desk-requests" in refusal(*desk.stream(*flags))
    assert (desk.spent_after(1), desk.repeats()) == (50, 0)


def test_a_limit_is_raised_and_spend_is_charged(desk):
    raised = run(*desk.change("k", "set", "--resource=usd", "--limit=80"))
    assert "usd: load 50 of 80, 30 left until " in raised.stdout, raised.stderr
    charged = run(*desk.change("k", "charge", "--load=usd=10", "--json"))
    assert json.loads(charged.stdout)["remaining"] == {"usd": 20}
    assert "'eur'" in refusal(*desk.change("k", "drain", "--resource=eur"))
    assert desk.spent_after(3) == 70
    raised = run(*desk.change("c1", "set", "--resource=usd", "--limit=60"))
    assert "usd: load 50 of 60, 10 left" in raised.stdout, raised.stderr
    assert desk.admitted("second", 10) == {"c1"}


def test_a_checkpoint_can_be_read_though_the_job_removes_it_meanwhile(desk, monkeypatch):
    desk.job.wait_checkpoint()
    run_tool, cluster = java.run_tool, FlinkCluster(desk.job.address, "desk-job")
    folder = local_savepoint(cluster.latest_state(desk.job.id))

    def run_once_it_is_gone(*arguments):
        wait_until(lambda: not folder.exists(), "the checkpoint's removal")
        run_tool(*arguments)

    monkeypatch.setattr(java, "run_tool", run_once_it_is_gone)
    assert {name for name, _ in keys_in(folder)} == {"k", *CROWD}


def test_an_edit_that_is_refused_leaves_the_job_running(desk):
    desk.job.wait_checkpoint()
    desk.config.write_text(CONFIG.format(100) + 'state.on_change = "refuse"\n')
    said = refusal(*desk.stream("--update"))
    assert re.search("key '.*' does not fit the config: .*resources.usd.limit was 50", said)
    assert desk.spent_after(1) == 70


def test_an_update_keeps_the_state_and_answers_nothing_twice(desk):
    old = desk.job
    desk.config.write_text(CONFIG.format(100))
    desk.update()
    assert old.state() == "FINISHED"
    assert (desk.spent_after(4), desk.repeats()) == (90, 0)
    assert desk.admitted("third", 60, finished=CROWD[::2]) == {*CROWD[::2]}


def test_after_a_crash_a_key_with_no_seqs_on_two_partitions_gives_the_same_answers(desk):
    assert spend_through_a_crash(desk.stack, desk.job, desk.tail, "desk-requests") == 100


def test_a_hung_worker_is_replaced(desk):
    hung = desk.stack.workers.pids()[-1]
    os.kill(hung, signal.SIGSTOP)
    assert desk.spent_after(1) == 90
    wait_until(lambda: hung not in desk.stack.workers.pids(), "the hung worker's end")


def test_a_topic_that_is_made_anew_ends_the_job_and_an_update_goes_on_with_the_new_one(desk):
    desk.job.wait_checkpoint()
    admin = AdminClient({"bootstrap.servers": desk.stack.kafka.address})
    admin.delete_topics(["desk-requests"])["desk-requests"].result(60)
    wait_until(lambda: "desk-requests" not in admin.list_topics(timeout=30).topics, "the deletion")
    desk.stack.kafka.create_topics("desk-requests", partitions=2)
    desk.send(30)
    assert desk.job.wait_ended() == "FAILED"
    assert "desk-requests was deleted and made again" in cause_in(desk.job.last_exception())
    desk.update()
    assert desk.spent_after(0) == 90


def test_a_savepoint_can_be_read_and_a_start_without_it_is_refused(desk, tmp_path):
    savepoint = desk.job.stop_with_savepoint(tmp_path)
    shown = run(*COMMAND, "state", savepoint)
    assert "usd: load 100 of 100, 0 left" in shown.stdout, shown.stderr
    assert shown.stdout.count("usd: load 60 of 100, 40 left") == len(CROWD) // 2 + 1
    for flags in ([], ["--skip-checks"]):
        assert re.search("every budget would be full.*--fresh", refusal(*desk.stream(*flags)))


def test_a_compacted_topic_is_refused(desk):
    desk.stack.kafka.create_topics("desk-compact", config={"cleanup.policy": "compact"})
    assert "'desk-compact' is compacted" in refusal(*desk.stream("--decisions-topic=desk-compact"))


def test_with_no_runner_the_state_outlasts_a_kill_an_edit_and_ctrl_c(stack, tmp_path):
    desk, folder = Desk(stack, tmp_path, "alone-"), tmp_path / "state"
    words = [*COMMAND, "stream", f"--config={desk.config}", f"--kafka={stack.kafka.address}"]
    words += [*desk.topics, f"--state-dir={folder}", "--checkpointing_interval=86400000"]

    @contextlib.contextmanager
    def running_until(stop):
        with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
            try:
                said = [process.stderr.readline() for _ in range(2)]
                assert "the job is running" in said[-1], said
                yield
            finally:
                process.send_signal(stop)
                assert "Traceback" not in process.communicate(timeout=90)[1]

    # Its one checkpoint is from before its first request.
    with running_until(signal.SIGKILL):
        assert desk.spent_after(7) == 50
        assert desk.admitted("first", 60) == set()
    # What was declined is declined again, and so spends nothing.
    desk.config.write_text(CONFIG.format(70))
    with running_until(signal.SIGINT):
        assert desk.admitted("second", 60) == {*CROWD}
        assert (desk.spent_after(1), desk.repeats()) == (60, 7 + len(CROWD))
        assert "another job is running" in refusal(*words)
    assert "usd: load 60 of 70" in run(*COMMAND, "state", folder, "--key=k").stdout
    with running_until(signal.SIGINT):
        assert (desk.spent_after(2), desk.repeats()) == (70, 7 + len(CROWD))
    assert len(list(folder.glob("*/*/_metadata"))) <= 2
    desk.tail.close()
