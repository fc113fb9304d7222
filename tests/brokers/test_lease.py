from unittest import mock

import pytest
from confluent_kafka import KafkaError, KafkaException, TopicPartition

from shadowprice.brokers import lease
from shadowprice.errors import ShadowpriceError


def last_reader_after(code):
    """A broker gives this error first. A real one does so only now and then."""
    consumer, settings = mock.Mock(), mock.Mock(group="g", client=dict, check=lambda _: {"t": [0]})
    stopped = TopicPartition("t", 0, 5, metadata="shadowprice job stopped")
    consumer.committed.side_effect = [KafkaException(KafkaError(code)), [stopped]]
    with mock.patch.object(lease, "new_client", return_value=consumer):
        return lease.last_reader(settings, "t")


def test_a_coordinator_that_is_starting_is_waited_for_and_a_refusal_is_not():
    assert last_reader_after(KafkaError.NOT_COORDINATOR) == ("job", False)
    with pytest.raises(ShadowpriceError, match="cannot read the offsets of group g"):
        last_reader_after(KafkaError.GROUP_AUTHORIZATION_FAILED)
