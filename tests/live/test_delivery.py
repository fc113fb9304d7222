"""One job's life on Kafka and two TaskManagers. Each test takes it on from the one before."""

import subprocess

import pytest

from shadowprice.runners.flink_rest import rest
from tests.support.drive import line
from tests.support.life import CALM, CONFIG, KEYS, LIVELY, QUIET_KEYS, SCENARIO, Life
from tests.support.topics import producer

pytestmark = [pytest.mark.live, pytest.mark.timeout(600)]


@pytest.fixture(scope="module")
def life(stack, tmp_path_factory):
    stack.flink.start_task_manager()
    life = Life(stack, tmp_path_factory.mktemp("life"))
    yield life
    life.tail.close()
    stack.flink.kill_task_manager()


def test_a_stream_out_of_order_and_duplicated_gives_the_decisions_of_a_replay(life):
    life.send(CALM)
    life.assert_as_replayed()
    assert len({decision.key for decision in life.tail.decisions}) == KEYS + QUIET_KEYS
    life.tail.until(lambda: len(life.tail.rejected) >= life.twins, life.job)
    assert life.tail.reasons == ["duplicate"] * life.twins
    assert (len(life.tail.decisions), life.job.restores()) == (len(life.tail.copies), 0)
    assert {"change", "horizon"} <= {summary.trigger for summary in life.tail.summaries}
    assert any(
        summary.released and summary.expired and summary.doubted_times
        for summary in life.tail.summaries
    )


def test_the_python_worker_is_killed(life):
    # The runner does not always notice. Then only a checkpoint's timeout ends its wait.
    assert rest(life.job.address, f"/jobs/{life.job.id}/checkpoints/config")["timeout"] == 120_000
    life.send_through(life.stack.workers.kill_worker)
    assert life.job.restores() >= 1


def test_the_task_manager_is_killed(life):
    def crash():
        life.stack.flink.kill_task_manager()
        life.stack.flink.start_task_manager()

    restores = life.job.restores()
    life.send_through(crash)
    assert life.job.restores() > restores


def test_the_broker_restarts(life):
    life.send_through(life.stack.kafka.restart)


def test_a_savepoint_is_resumed_at_another_parallelism(life):
    def rescale():
        savepoint = f"--savepoint_path={life.job.stop_with_savepoint(life.folder)}"
        life.job = life.stack.submit(life.config, [*life.flags, savepoint, "--parallelism=1"])

    life.send_through(rescale)
    assert life.job.restores() >= 1
    # A savepoint finds state by these ids. If they change, no earlier savepoint opens.
    vertices = rest(life.stack.flink.address, f"/jobs/{life.job.id}")["vertices"]
    assert [vertex["id"] for vertex in vertices] == [
        "f323e49b27a5bee786e1d77631f7061a",
        "b8a020c883cf0bb895f3a355daad4c57",
    ]


def test_an_edit_is_refused_by_name_or_closes_the_epoch_as_the_config_says(life):
    flags = [*life.flags, f"--savepoint_path={life.job.stop_with_savepoint(life.folder)}"]
    changed = CONFIG.replace("p = 4", "p = 6")
    life.config.write_text(changed + '[state]\non_change = "refuse"\n')
    counts, answers = life.counts(), len(life.tail.copies)
    plain = sorted(counts.keys() - LIVELY)
    sender = producer(life.stack)
    for key in plain:
        sender.produce("life-requests", line(life.log[0] | {"key": key, "seq": counts[key]}), key)
    sender.flush()
    command = life.stack.stream_command(life.config, flags)
    refused = subprocess.run(command, capture_output=True, text=True, timeout=150)
    assert refused.returncode == 1
    said = refused.stderr.splitlines()[-1]
    assert "does not fit the config: cost.p was 4.0 and is now 6.0" in said
    assert said.endswith(f"the earlier config and release and {flags[-1]}")

    life.config.write_text(changed + '[state]\non_change = "new-epoch"\n')
    job, tail = life.stack.submit(life.config, flags), life.tail

    def closed():
        return {s.key: (s.epoch, s.requests) for s in tail.summaries if s.trigger == "config"}

    tail.until(
        lambda: len(tail.copies) == answers + len(plain) and closed().keys() >= {*plain}, job
    )
    latest = {d.key: d.epoch for d in tail.firsts() if d.seq == counts[d.key]}
    last = closed()
    for key in plain:
        epoch, requests = divmod(counts[key], SCENARIO.requests)
        assert (last[key], latest[key]) == ((epoch, requests), epoch + 1)
