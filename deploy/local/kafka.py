"""A Kafka broker in KRaft mode. The first of a cluster is also its controller."""

import base64
import secrets
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic

from shadowprice.runners import java
from shadowprice.runners.java_process import LOOPBACK, QUICK_START, JavaProcess, free_ports

_ARTIFACTS = (java.Artifact("org.apache.kafka:kafka_2.13:4.1.1"), *java.LOGGING)


class Kafka:
    """A broker at `address`. It creates no topic by itself, and keeps its data across restarts.

    With `secure`, it also listens at `secure_address` for SASL_SSL with the PLAIN mechanism.
    Clients log in there with `username` and `password`, and trust the PEM file `certificate`.
    It joins the cluster of `first`, if that is given. `settings` add to the broker's.
    """

    username = "shadowprice"

    def __init__(
        self,
        folder: Path,
        *,
        secure: bool = False,
        first: "Kafka | None" = None,
        settings: Mapping[str, str] | None = None,
    ) -> None:
        self._folder = folder.absolute() / "kafka"
        self._settings = settings or {}
        self._brokers: list[Kafka] = first._brokers if first else []
        self._brokers.append(self)
        self.id = len(self._brokers)
        self._cluster = base64.urlsafe_b64encode(uuid.uuid4().bytes).rstrip(b"=").decode()
        self._secure = secure
        self._port, self._secure_port, self._controller_port = free_ports(3)
        self._config = self._folder / "server.properties"
        self._process: JavaProcess | None = None
        self.address = f"{LOOPBACK}:{self._port}"
        self.secure_address = f"{LOOPBACK}:{self._secure_port}"
        self.password = secrets.token_hex(16)
        self.certificate = self._folder / "certificate.pem"
        self.log = self._folder / "kafka.log"

    def __enter__(self) -> Self:
        self._folder.mkdir(mode=0o700, parents=True)
        self._write_config()
        self._format_storage()
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def start(self) -> None:
        """Start the broker on the same ports and data as before, and wait until it answers."""
        arguments = ["-Xmx512m", "-XX:TieredStopAtLevel=1", "kafka.Kafka", str(self._config)]
        self._process = JavaProcess("Kafka", java.jars("kafka", _ARTIFACTS), arguments, self.log)
        self._process.wait_for_port(self._port)
        self._admin().list_topics(timeout=60)

    def stop(self) -> None:
        """Shut the broker down in order."""
        if self._process:
            self._process.stop()

    def kill(self) -> None:
        """End the broker as a crash would."""
        if self._process:
            self._process.kill()

    def restart(self) -> None:
        """Stop the broker, and start it again."""
        self.stop()
        self.start()

    def move(self, port: int) -> None:
        """Restart the broker at another address."""
        self.stop()
        self._port, self.address = port, f"{LOOPBACK}:{port}"
        self._write_config()
        self.start()

    def create_topics(
        self,
        *names: str,
        partitions: int = 1,
        config: dict[str, str] | None = None,
        replicas: Sequence[int] = (),
    ) -> None:
        """Create topics that do not exist yet. The first of the brokers `replicas` leads."""
        admin = self._admin()
        places = [list(replicas or [self.id])] * partitions
        topics = [
            NewTopic(name, partitions, replica_assignment=places, config=config or {})
            for name in names
        ]
        for created in admin.create_topics(topics, request_timeout=60).values():
            created.result()

    def add_partitions(self, topic: str, total: int) -> None:
        """Give a topic more partitions, so that it has `total`."""
        admin = self._admin()
        admin.create_partitions([NewPartitions(topic, total)], request_timeout=60)[topic].result()

    def _admin(self) -> AdminClient:
        return AdminClient({"bootstrap.servers": self.address, "log_level": 0})

    def _write_config(self) -> None:
        controller = f"{LOOPBACK}:{self._brokers[0]._controller_port}"
        listeners = f"PLAINTEXT://{self.address}"
        if self._secure:
            listeners += f",SASL_SSL://{self.secure_address}"
        settings = {
            "node.id": str(self.id),
            "process.roles": "broker,controller" if self.id == 1 else "broker",
            "listeners": f"{listeners},CONTROLLER://{controller}" if self.id == 1 else listeners,
            "advertised.listeners": listeners,
            "listener.security.protocol.map": (
                "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT"
            ),
            "controller.listener.names": "CONTROLLER",
            "controller.quorum.voters": f"1@{controller}",
            "log.dirs": str(self._folder / "data"),
            "auto.create.topics.enable": "false",
            "group.initial.rebalance.delay.ms": "0",
            # The defaults for Kafka's own topics assume three brokers and many clients.
            "offsets.topic.num.partitions": "1",
            "offsets.topic.replication.factor": "1",
            "transaction.state.log.min.isr": "1",
            "transaction.state.log.num.partitions": "1",
            "transaction.state.log.replication.factor": "1",
            "log.cleaner.dedupe.buffer.size": str(8 << 20),
            **(self._set_up_security() if self._secure else {}),
            **self._settings,
        }
        lines = "".join(f"{key}={value}\n" for key, value in settings.items())
        self._config.write_text(lines)

    def _set_up_security(self) -> dict[str, str]:
        """Make a self-signed certificate, and return the settings of the SASL_SSL listener."""
        keystore = self._folder / "keystore.p12"
        keytool = java.find_jdk_tool("keytool")
        store = ["-keystore", str(keystore), "-storepass", self.password, "-alias", "broker"]
        subject = ["-dname", "CN=localhost", "-ext", f"SAN=ip:{LOOPBACK},dns:localhost"]
        for action in (
            ["-genkeypair", "-keyalg", "EC", *subject],
            ["-exportcert", "-rfc", "-file", str(self.certificate)],
        ):
            java.run_tool("make a certificate", [keytool, *action, *store], self._folder)
        return {
            "ssl.keystore.type": "PKCS12",
            "ssl.keystore.location": str(keystore),
            "ssl.keystore.password": self.password,
            "sasl.enabled.mechanisms": "PLAIN",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": (
                "org.apache.kafka.common.security.plain.PlainLoginModule required "
                f'user_{self.username}="{self.password}";'
            ),
        }

    def _format_storage(self) -> None:
        cluster = self._brokers[0]._cluster
        classpath = ":".join(map(str, java.jars("kafka", _ARTIFACTS)))
        tool = [*QUICK_START, "-cp", classpath, "kafka.tools.StorageTool"]
        action = ["format", f"--cluster-id={cluster}", f"--config={self._config}"]
        java.run_tool("format Kafka's storage", [java.find_java(), *tool, *action], self._folder)
