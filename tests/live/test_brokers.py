"""Faults that take a cluster of brokers. The first broker is also the controller."""

import contextlib
import subprocess

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient

from deploy.local import Flink, Kafka, WorkerPool, wait_until
from deploy.local.stack import Stack
from shadowprice.runners.java_process import LOOPBACK, free_ports
from shadowprice.runners.pipeline import cause_in
from tests.support.budgets import bid
from tests.support.drive import line
from tests.support.life import FLAGS, Life, spend_through_a_crash
from tests.support.topics import Tail, producer

pytestmark = [pytest.mark.brokers, pytest.mark.timeout(600)]

CONFIG = 'problem = "welfare"\npolicy = "greedy"\nhorizon = 1000\nresources.usd.limit = 100\n'


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stack")
    kafka = Kafka(folder, settings={"auto.create.topics.enable": "true"})
    with kafka, Flink(folder) as flink, WorkerPool(folder) as workers:
        yield Stack(kafka, flink, workers)


@pytest.fixture(scope="module")
def others(stack, tmp_path_factory):
    second, third = (Kafka(tmp_path_factory.mktemp("kafka"), first=stack.kafka) for _ in range(2))
    with second, third:
        yield second, third


class Small:
    """A job with one key, on topics of its own."""

    def __init__(self, stack, folder, prefix):
        self.stack, self.prefix, self.config = stack, prefix, folder / "config.toml"
        self.config.write_text(CONFIG)
        self.flags = [*stack.create_topics(prefix, 2), *FLAGS]
        self.tail, self.sent = Tail(stack, prefix, 2), 0

    def send(self, count, topic="requests"):
        sender = producer(self.stack)
        for _ in range(count):
            sender.produce(self.prefix + topic, line(bid(1, key="k")), "k", 0)
        assert sender.flush(90) == 0
        self.sent += count

    def answer(self, count, job, topic="requests"):
        self.send(count, topic)
        self.tail.until(lambda: len(self.tail.firsts()) == self.sent, job)


@pytest.fixture
def small(stack, tmp_path):
    yield (small := Small(stack, tmp_path, f"{tmp_path.name}-"))
    small.tail.close()
    for job in stack.flink.jobs():
        job.cancel()


def admin(stack):
    return AdminClient({"bootstrap.servers": stack.kafka.address, "log_level": 0})


def first_partition(stack, topic):
    return admin(stack).list_topics(timeout=30).topics[topic].partitions[0]


def test_a_mistyped_output_topic_is_not_created(stack, small):
    job = stack.submit(small.config, [*small.flags, "--skip-checks", "--decisions-topic=typo"])
    small.send(1)
    wait_until(job.last_exception, "the job's failure")
    assert "cannot write to typo" in cause_in(job.last_exception())
    assert "typo" not in admin(stack).list_topics(timeout=30).topics


def test_retention_may_pass_while_a_new_jobs_pods_start(stack, small):
    small.send(5)
    stack.flink.kill_task_manager()
    known = len(stack.flink.jobs())
    with subprocess.Popen(
        stack.stream_command(small.config, [*small.flags, "--detach"])
    ) as command:
        wait_until(lambda: len(stack.flink.jobs()) > known, "the submission")
        client = admin(stack)
        [deleted] = client.delete_records(
            [TopicPartition(f"{small.prefix}requests", 0, 3)]
        ).values()
        deleted.result(30)
        stack.flink.start_task_manager()
    assert command.returncode == 0
    small.sent -= 3
    small.answer(2, stack.flink.jobs()[-1])


def test_a_crash_changes_no_answer_where_a_stage_of_its_own_decodes(stack, small):
    small.config.write_text(
        CONFIG + '[columns]\nkey = "key"\nid = "id"\nvalue = "value"\nload.usd = "value"\n'
    )
    job = stack.submit(
        small.config, [*small.flags, "--checkpointing_interval=5000", "--parallelism=2"]
    )
    assert spend_through_a_crash(stack, job, small.tail, f"{small.prefix}requests") == 100


def test_every_broker_changes_its_address(stack, small):
    [port] = free_ports(1)
    job = stack.submit(
        small.config, [*small.flags, f"--kafka={stack.kafka.address},{LOOPBACK}:{port}"]
    )
    small.answer(3, job)
    stack.kafka.move(port)
    small.tail.close()
    small.tail = Tail(stack, small.prefix, 2)
    small.answer(3, job)


def test_a_log_that_a_new_leader_has_cut_back_ends_the_job_by_name(stack, small, others):
    leader, follower = others
    topic, unclean = f"{small.prefix}cut", {"unclean.leader.election.enable": "true"}
    stack.kafka.create_topics(topic, config=unclean, replicas=[leader.id, follower.id])
    job = stack.submit(small.config, [*small.flags, f"--requests-topic={topic}"])
    small.answer(3, job, "cut")
    follower.stop()
    small.answer(3, job, "cut")
    job.wait_checkpoint()
    # The job is away until the new log is longer than the old, so only the leader's epoch shows it.
    stack.flink.kill_task_manager()
    leader.stop()
    follower.start()
    wait_until(lambda: first_partition(stack, topic).leader == follower.id, "the election")
    small.send(10, "cut")
    stack.flink.start_task_manager()
    leader.start()
    assert job.wait_ended() == "FAILED"
    assert f"the broker has lost the end of {topic}-0" in cause_in(job.last_exception())


def test_no_answer_is_lost_or_changed_as_leaders_workers_and_task_managers_die(
    stack, others, tmp_path
):
    def kill_the_leader():
        [leader] = (
            one for one in others if one.id == first_partition(stack, "life-requests").leader
        )
        leader.kill()
        wait_until(lambda: first_partition(stack, "life-requests").leader != leader.id, "a leader")
        leader.start()

    def kill_a_task_manager():
        stack.flink.kill_task_manager()
        stack.flink.start_task_manager()

    def kill_the_leader_and_the_worker():
        stack.workers.kill_worker()
        kill_the_leader()

    stack.flink.start_task_manager()
    replicas = [*(broker.id for broker in others), stack.kafka.id]
    life = Life(stack, tmp_path, replicas=replicas, config={"min.insync.replicas": "2"})
    with contextlib.closing(life.tail):
        life.send(25_000)
        life.assert_as_replayed()
        life.send_through(kill_the_leader)
        life.send_through(stack.workers.kill_worker)
        life.send_through(kill_a_task_manager)
        life.send_through(kill_the_leader_and_the_worker)
    assert life.job.restores() >= 3
