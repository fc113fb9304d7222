"""Two servers in front of one job. Each test takes it on from the one before."""

import json
import shlex
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from deploy.local.waiting import wait_until
from tests.support import ROOT
from tests.support.budgets import at, bid
from tests.support.drive import line
from tests.support.serving import serving
from tests.support.topics import producer
from tests.test_docs import commands
from tests.test_manual import sections

pytestmark = [pytest.mark.live, pytest.mark.timeout(300)]

CONFIG = """\
problem = "welfare"
policy = "greedy"
period = "1d"
whole = true
resources.usd.limit = 100
summaries.quiet = "1s"
output.keep = ["customer"]
keys.jobs.completions = { expire = "1h", on_expire = "charge" }
"""
PLAIN, ADMIN = "a-token-for-callers", "a-token-for-changes"
TOKENS = {"SHADOWPRICE_TOKEN": PLAIN, "SHADOWPRICE_ADMIN_TOKEN": ADMIN}


@pytest.fixture(scope="module")
def topics(stack):
    return stack.create_topics("http-")


@pytest.fixture(scope="module")
def flags(stack, topics):
    return [f"--kafka={stack.kafka.address}", *topics, "--timeout=3"]


@pytest.fixture(scope="module")
def first(flags):
    with serving(*flags, "--max-body=2000") as client:
        yield client


@pytest.fixture(scope="module")
def second(flags):
    with serving(*flags, "--max-waiting=8") as client:
        yield client


def left(client, key, requests, **headers):
    """Once a summary has counted so many requests."""

    def summary():
        body = client.call("GET", f"/keys/{key}", **headers).body
        return body.get("requests", 0) >= requests and body

    found = wait_until(summary, "the summary", 30)
    assert found["requests"] == requests
    return found["remaining"]["usd"]


def answer(client, event):
    """As a caller should ask: again and again, with the same id."""
    return wait_until(lambda: (got := client.post(event)).status < 500 and got, "an answer", 60)


def test_past_the_limit_of_waiting_calls_one_is_refused_at_once(second):
    with ThreadPoolExecutor(12) as pool:
        got = list(pool.map(second.post, (bid(1, at(), key="crowd") for _ in range(12))))
    assert sorted(one.body["reason"] for one in got) == ["busy"] * 4 + ["timeout"] * 8
    assert {one.status for one in got} == {503, 504}


def test_asking_again_is_safe_on_any_server(stack, topics, flags, first, second, tmp_path):
    late = first.post(request := bid(60, at(), key="k", customer="Ünal & Co"))
    assert (late.status, late.body["reason"]) == (504, "timeout")
    request["id"] = late.body["id"]
    assert second.post(request).status == 504
    assert second.post(request | {"value": 3}).status == 409
    assert first.post(charge := {"key": "k", "id": "c", "charge": {"usd": 5}}).status == 202

    (config := tmp_path / "config.toml").write_text(CONFIG)
    stack.submit(config, topics)
    decision = answer(first, request).body
    assert (decision["fraction"], decision["request"]) == (1, {"customer": "Ünal & Co"})
    with serving(*flags) as third:
        for client in (second, third):
            again = client.post(request)
            assert (again.body, again.headers["Idempotent-Replayed"]) == (decision, "true")
            assert client.post(charge).status == 202
        assert left(third, "k", 1) == 35


def test_callers_of_both_servers_get_their_own_answers_under_one_limit(first, second):
    events = [bid(7, at(), key=f"c/{i % 10}", id=i) for i in range(400)]
    with ThreadPoolExecutor(8) as pool:
        got = list(pool.map(lambda one: answer((first, second)[one["id"] % 3 % 2], one), events))
    assert [one.body["id"] for one in got] == [str(i) for i in range(400)]
    assert sum(one.body["fraction"] for one in got) == 10 * 14
    assert {one.body.get("retry_at") for one in got} == {None, at(1)}
    assert left(second, "c%2F3", 40) == 2


def test_a_jobs_id_is_free_once_it_is_released(first, second):
    job = bid(100, at(), key="jobs", id="j")
    assert answer(first, job | {"quote": True}).body["quote"]
    served = answer(first, job).body
    assert second.post({"key": "jobs", "release": "j", "used": {"usd": 30}}).status == 202
    again = answer(second, job).body
    assert (served["fraction"], again["fraction"], again["binding"]) == (1, 0, "usd")


@pytest.mark.parametrize(
    ("event", "status", "reason"),
    [
        ({"key": "bad", "value": 1, "time": at(), "load": {"eur": 1}}, 422, "unknown_resource"),
        (bid(1, key="bad"), 422, "missing_time"),
        (bid(-1, at(), key="bad"), 422, "negative_load"),
        (b"{oops", 400, "bad_syntax"),
        (bid(1, key="bad", id="x" * 2000), 413, "too_large"),
    ],
    ids=range(5),
)
def test_a_rejected_record_has_its_reason(first, event, status, reason):
    got = answer(first, event)
    assert (got.status, got.body["reason"]) == (status, reason)


def test_a_seq_that_came_by_kafka_is_a_duplicate_and_transactions_hold_up_no_server(stack, first):
    sender = producer(stack, **{"transactional.id": "http"})
    sender.init_transactions()
    sender.begin_transaction()
    sender.produce("http-requests", line(event := bid(1, at(), key="own", seq=0, id="a")), "own")
    sender.commit_transaction()
    assert left(first, "own", 1) == 99
    time.sleep(1.5)
    assert first.call("GET", "/health").status == 200
    assert answer(first, event).status == 409


def test_a_web_page_cannot_post(first):
    event = bid(1, at(), key="page")
    assert first.post(event, Origin="null").status == 403
    assert first.post(event, Host="page.invalid").status == 403
    assert first.post(event, **{"Content-Type": "text/plain"}).status == 415
    asked = first.call("OPTIONS", "/events", Origin="http://page.invalid")
    assert not any(name.startswith("Access-Control") for name in asked.headers)
    assert first.call("GET", "/keys/page").status == 404


def test_a_large_or_endless_body_is_not_waited_for(first):
    head = b"POST /events HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    for rest, status in (
        (b"Content-Length: 999999999\r\n\r\n{", b"413"),
        (b"Transfer-Encoding: chunked\r\n\r\nffffff\r\n" + b" " * 3000, b"413"),
        (b"Content-Length: 99\r\n\r\n{", b"408"),
    ):
        with socket.create_connection(("127.0.0.1", first.port), 10) as link:
            link.sendall(head + rest)
            assert link.recv(99).split()[1] == status


def test_changes_need_a_token_of_their_own(flags):
    plain, admin = ({"Authorization": f"Bearer {token}"} for token in (PLAIN, ADMIN))
    change = {"key": "k", "change": {"action": "set", "resource": "usd", "limit": 200}}
    with serving(*flags, **TOKENS) as client:
        assert client.post(bid(1, at(), key="k")).status == 401
        paths = ("/keys/k", "/openapi.json")
        assert [client.call("GET", path).status for path in paths] == [401, 200]
        assert client.post(change, **plain).status == 403
        assert client.post({"key": "k", "charge": {"usd": -9}}, **plain).status == 403
        assert client.post(change, **admin).status == 202
        assert client.post(bid(100, at(), key="k"), **plain).body["fraction"] == 1
        assert left(client, "k", 2, **plain) == 35


def test_while_the_broker_is_away_it_says_so_and_nothing_is_spent_twice(stack, first, second):
    request = bid(10, at(), key="outage", id="a")
    stack.kafka.kill()
    try:
        assert first.post(request).status in (503, 504)
        assert (second.post(request).status, second.call("GET", "/health").status) == (503, 503)
    finally:
        stack.kafka.start()
    assert answer(second, request).body == answer(first, request).body
    assert left(first, "outage", 1) == 90


def test_the_recipe_for_a_gateway(stack, monkeypatch):
    monkeypatch.chdir(ROOT)
    recipe, topics = sections("recipes.md")["Guard a gateway"], stack.create_topics("gateway-")
    stream, _ = commands(recipe)
    for job in stack.flink.jobs():
        job.cancel()
    stack.submit(stream[stream.index("--config") + 1], topics)
    with serving(f"--kafka={stack.kafka.address}", *topics, "--timeout=60") as client:
        text = recipe.replace("\\\n", "").replace("localhost:8080", f"127.0.0.1:{client.port}")
        *posts, get = (shlex.split(row) for row in text.splitlines() if row.startswith("curl "))

        def curl(words):
            return json.loads(
                subprocess.run([*words, "--noproxy", "*"], capture_output=True).stdout
            )

        served, _, declined = map(curl, posts)
        assert (served["fraction"], served["request"]) == (1, {"model": "large"})
        assert (declined["binding"], declined["retry_at"]) == ("tokens", at(hours=12, minutes=1))
        remaining = wait_until(lambda: curl(get).get("remaining"), "a summary", 30)
        assert remaining == pytest.approx({"tokens": 7000, "usd": 49.97})
