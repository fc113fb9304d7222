"""One file of settings, tried with Java's client and with librdkafka on a real TLS listener."""

import base64
import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest
from confluent_kafka import Consumer, TopicPartition

from deploy.local.stack import PASSWORD_VARIABLE
from shadowprice.brokers.java_names import JAVA_NAMES, SWITCHES, WHOLE_NUMBERS
from shadowprice.brokers.kafka import KafkaSettings, read_properties
from shadowprice.brokers.producer import produce
from shadowprice.brokers.sender import Sender
from shadowprice.errors import ShadowpriceError, UsageError
from shadowprice.runners import java
from shadowprice.runners.java_process import QUICK_START, free_ports
from tests.support.proxy import serve_proxy
from tests.support.topics import producer

pytestmark = [pytest.mark.live, pytest.mark.timeout(600)]

TOPIC = "clients"
LOGIN = f"""security.protocol=sasl_ssl
sasl.mechanisms=PLAIN
sasl.username=shadowprice
sasl.password=${{env:{PASSWORD_VARIABLE}}}
"""
TRUST = "ssl.ca.location=HERE/ca/broker.pem\n"
IDENTITY = TRUST + "ssl.certificate.location=HERE/client.pem\n"


class Clients:
    """In settings, HERE stands for a folder of keys and certificates."""

    def __init__(self, kafka, folder):
        self.kafka, self.folder = kafka, folder
        jars = [jar for jar in java.jars("beam", java.BEAM) if not jar.name.startswith("beam")]
        self._classpath = os.pathsep.join(map(str, [folder, *jars]))
        source = Path(__file__).with_name("Connect.java")
        self._run(
            java.find_jdk_tool("javac"), "-proc:none", "-cp", self._classpath, "-d", ".", source
        )
        (folder / "ca").mkdir()
        (folder / "ca/README").write_text("Not a certificate.")
        shutil.copy(kafka.certificate, folder / "ca/broker.pem")
        for words in (
            "rehash ca",
            "req -x509 -newkey rsa:2048 -nodes -subj /CN=me -keyout pkcs8.pem -out client.pem",
            "rsa -traditional -in pkcs8.pem -out pkcs1.pem",
        ):
            self._run("openssl", *words.split())
        trust = "-importcert -noprompt -file ca/broker.pem -keystore trust.jks -storetype JKS"
        self._run(java.find_jdk_tool("keytool"), *trust.split(), "-storepass", kafka.password)

    def settings(self, text):
        inline = self.kafka.certificate.read_text().replace("\r", "").replace("\n", "\\n")
        file = self.folder / "client.properties"
        file.write_text(text.replace("HERE", str(self.folder)).replace("INLINE", inline))
        return KafkaSettings(self.kafka.secure_address, read_properties(file))

    def java(self, *arguments, flags=()):
        command = [java.find_java(), *QUICK_START, *flags, "-cp", self._classpath, "Connect"]
        return subprocess.run([*command, *arguments], capture_output=True, text=True)

    def connect(self, properties, flags=()):
        """What Java's client said if it failed, and else nothing."""
        file = self.folder / "java.properties"
        lines = (f"{name}={value}".replace("\n", "\\n") for name, value in properties.items())
        file.write_text("\n".join(lines))
        done = self.java(file, TOPIC, flags=flags)
        return done.stderr if done.returncode else ""

    def _run(self, *command):
        subprocess.run(command, cwd=self.folder, check=True, capture_output=True)


@pytest.fixture(scope="module")
def clients(stack, tmp_path_factory):
    stack.kafka.create_topics(TOPIC)
    return Clients(stack.kafka, tmp_path_factory.mktemp("clients"))


CASES = {
    "a folder of authorities": "ssl.ca.location=HERE/ca",
    "an authority in the file": "ssl.ca.pem=INLINE",
    "no check of the host": TRUST + "ssl.endpoint.identification.algorithm=none",
    "a key in a file": IDENTITY + "ssl.key.location=HERE/pkcs8.pem\nssl.key.password=${env:HOME}",
    "all as text": """ssl.ca.pem=${file:HERE/ca/broker.pem}
        ssl.certificate.pem=${file:HERE/client.pem}
        ssl.key.pem=${file:HERE/pkcs8.pem}""",
    "librdkafka's spellings": f"""{TRUST}request.required.acks=1
        auto.offset.reset=error
        queue.buffering.max.ms=0.5
        message.timeout.ms=20000
        compression.codec=LZ4
        check.crcs=1
        socket.send.buffer.bytes=0
        partition.assignment.strategy=roundrobin""",
    "Java's spellings": """ssl.truststore.type=PEM
        ssl.truststore.location=HERE/ca/broker.pem
        ssl.endpoint.identification.algorithm=
        auto.offset.reset=none
        send.buffer.bytes=-1
        batch.size=0
        buffer.memory=4000000
        max.request.size=2000000
        max.in.flight.requests.per.connection=10""",
}


@pytest.mark.parametrize("case", CASES)
def test_both_clients_write_with_the_same_settings(clients, case):
    settings = clients.settings(LOGIN + CASES[case])
    before = settings.offsets(TOPIC, end=True)[0]
    assert not settings.needs_java
    assert clients.connect(settings.java()) == ""
    produce(settings, TOPIC, [(None, b"librdkafka")])
    assert settings.offsets(TOPIC, end=True) == {0: before + 2}
    assert clients.kafka.password not in str(settings.java())
    assert "PRIVATE KEY" not in str(settings.java())


def test_probe_trusts_what_the_jvm_trusts_and_no_more(clients):
    properties = clients.settings(LOGIN + "ssl.ca.location=probe").java()
    assert "SSL handshake failed" in clients.connect(properties)
    store = f"-Djavax.net.ssl.trustStore={clients.folder / 'trust.jks'}"
    assert clients.connect(properties, [store]) == ""


def test_a_pkcs1_key_is_refused_as_java_would_refuse_it(clients):
    with pytest.raises(UsageError, match=r"ssl\.key\.location is a key in PKCS#1.*openssl pkcs8"):
        clients.settings(LOGIN + IDENTITY + "ssl.key.location=HERE/pkcs1.pem").java()
    good = clients.settings(LOGIN + IDENTITY + "ssl.key.location=HERE/pkcs8.pem").java()
    assert "Invalid PEM keystore" in clients.connect(
        {k: v.replace("pkcs8.pem", "pkcs1.pem") for k, v in good.items()}
    )


def test_a_java_trust_store_serves_only_java_and_the_check_says_so(clients):
    store = f"ssl.truststore.password=${{env:{PASSWORD_VARIABLE}}}\nssl.truststore.location="
    settings = clients.settings(LOGIN + store + "HERE/trust.jks")
    assert settings.needs_java == ["ssl.truststore.location"]
    assert clients.connect(settings.java()) == ""
    with pytest.raises(ShadowpriceError, match=r"ssl\.truststore\.location.*--skip-checks"):
        settings.check([TOPIC])


def test_java_fetches_an_oidc_token_and_offers_it(clients):
    """The broker takes only PLAIN, so the login is followed as far as its refusal."""
    claims = {"sub": "me", "iat": int(time.time()), "exp": int(time.time()) + 3600}
    parts = (json.dumps(part).encode() for part in ({"alg": "HS256"}, claims, "signature"))
    token = b".".join(base64.urlsafe_b64encode(part).rstrip(b"=") for part in parts).decode()
    asked = []

    def issue(request):
        asked.append((request.headers["Authorization"], request.body))
        return 200, json.dumps({"access_token": token}).encode()

    with serve_proxy() as issuer:
        issuer.answer = issue
        own = {
            "method": "oidc",
            "client.id": "me",
            "client.secret": f"${{env:{PASSWORD_VARIABLE}}}",
            "scope": "kafka",
            "extensions": "logicalCluster=a,identityPoolId=b",
            "token.endpoint.url": issuer.url + "/token",
        }
        lines = "".join(f"sasl.oauthbearer.{name}={value}\n" for name, value in own.items())
        text = "security.protocol=SASL_SSL\nsasl.mechanism=OAUTHBEARER\n" + TRUST + lines
        properties = clients.settings(text).java()
        assert "'OAUTHBEARER' not enabled in the server" in clients.connect(properties)
    login = base64.b64encode(f"me:{clients.kafka.password}".encode()).decode()
    assert asked == [(f"Basic {login}", b"grant_type=client_credentials&scope=kafka")]
    assert clients.kafka.password not in str(properties)


def test_our_list_of_javas_properties_is_the_jars(clients):
    kinds = dict(line.split() for line in clients.java().stdout.splitlines())
    assert kinds.keys() == JAVA_NAMES
    assert {name for name in kinds if kinds[name] == "BOOLEAN"} == SWITCHES
    assert {name for name in kinds if kinds[name] in ("SHORT", "INT", "LONG")} == WHOLE_NUMBERS


def test_the_start_goes_to_the_stable_group_and_stops_at_an_open_transaction(stack):
    stack.kafka.create_topics("starts", partitions=2)
    writer = producer(stack, **{"transactional.id": "starts"})
    writer.init_transactions(60)
    plain = producer(stack)
    plain.produce("starts", b"decided", partition=1)
    plain.flush()
    writer.begin_transaction()
    writer.produce("starts", b"open", partition=1)
    writer.flush()
    settings = KafkaSettings(stack.kafka.address, {"group.id": "mine"})
    assert settings.offsets("starts", end=False) == {0: 0, 1: 0}
    assert settings.offsets("starts", end=True) == {0: 0, 1: 1}
    started = settings.start_at("starts", end=True).java()
    assert (started["group.id"], started["auto.offset.reset"]) == ("mine", "none")
    consumer = Consumer(settings.client())
    assert consumer.committed([TopicPartition("starts", 1)], 30)[0].offset == 1
    consumer.close()
    writer.abort_transaction(60)


def test_a_topics_limit_is_known_unless_no_one_answers(stack):
    stack.kafka.create_topics("small", config={"max.message.bytes": "4321"})
    assert KafkaSettings(stack.kafka.address).max_message_bytes("small") == 4321
    assert KafkaSettings(stack.kafka.address).max_message_bytes("absent") is None
    assert KafkaSettings(f"127.0.0.1:{free_ports(1)[0]}").max_message_bytes("small") is None


def test_a_login_that_fails_is_the_cause_of_an_answer_that_is_not_written(stack, monkeypatch):
    monkeypatch.setattr(KafkaSettings, "max_message_bytes", lambda *_: None)
    login = {"security.protocol": "SASL_SSL", "sasl.mechanism": "PLAIN", "sasl.password": "wrong"}
    login |= {
        "sasl.username": stack.kafka.username,
        "ssl.ca.location": str(stack.kafka.certificate),
    }
    settings = KafkaSettings(stack.kafka.secure_address, login | {"delivery.timeout.ms": "3000"})
    sender = Sender(settings, {"decisions": "never-written"})
    sender.send("decisions", [(b"k", b"{}")], {})
    with pytest.raises(ShadowpriceError, match=r"timed out \(.*uthentication"):
        sender.flush()
