package shadowprice.job;

import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.Set;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.common.header.Header;

/**
 * Some messages, as the MessagePack that {@code beam/io/messages.py} reads: the count of shards, the
 * topic, the partitions, offsets and values, and by row the record keys and headers that are needed.
 */
final class Messages {
  private final Items partitions = new Items();
  private final Items offsets = new Items();
  private final Items values = new Items();
  private final Items recordKeys = new Items();
  private final Items headers = new Items();

  /** The record key is null if it is not needed. */
  void add(ConsumerRecord<?, ?> record, byte[] value, byte[] recordKey, Set<String> headerNames) {
    int row = offsets.count;
    partitions.next().number(record.partition());
    offsets.next().number(record.offset());
    values.next().bytes(value);
    if (recordKey != null) {
      recordKeys.next().number(row).bytes(recordKey);
    }
    if (!headerNames.isEmpty()) {
      addHeaders(row, record, headerNames);
    }
  }

  int count() {
    return offsets.count;
  }

  byte[] toBytes(int shards, String topic) {
    Items all = new Items();
    all.room(topic.length() + 2 * offsets.size() + values.size() + recordKeys.size() + 64);
    all.list(7).number(shards).text(topic).list(partitions.count).append(partitions);
    all.list(offsets.count).append(offsets).list(values.count).append(values);
    all.map(recordKeys.count).append(recordKeys).map(headers.count).append(headers);
    return Arrays.copyOf(all.buffer.array(), all.size());
  }

  private void addHeaders(int row, ConsumerRecord<?, ?> record, Set<String> names) {
    List<Header> needed = new ArrayList<>();
    for (Header header : record.headers()) {
      if (names.contains(header.key())) {
        needed.add(header);
      }
    }
    if (!needed.isEmpty()) {
      headers.next().number(row).list(needed.size());
      needed.forEach(header -> headers.list(2).text(header.key()).bytes(header.value()));
    }
  }

  /** The items of a list or a map, each written in the longest form of its type. */
  private static final class Items {
    ByteBuffer buffer = ByteBuffer.allocate(0);
    int count;

    Items next() {
      count++;
      return this;
    }

    int size() {
      return buffer.position();
    }

    Items list(int size) {
      room(5).put((byte) 0xdd).putInt(size);
      return this;
    }

    Items map(int size) {
      room(5).put((byte) 0xdf).putInt(size);
      return this;
    }

    Items number(long value) {
      room(9).put((byte) 0xd3).putLong(value);
      return this;
    }

    Items text(String value) {
      byte[] utf8 = value.getBytes(StandardCharsets.UTF_8);
      room(5 + utf8.length).put((byte) 0xdb).putInt(utf8.length).put(utf8);
      return this;
    }

    /** Null is written as no bytes. */
    Items bytes(byte[] value) {
      byte[] given = value == null ? new byte[0] : value;
      room(5 + given.length).put((byte) 0xc6).putInt(given.length).put(given);
      return this;
    }

    Items append(Items others) {
      room(others.size()).put(others.buffer.array(), 0, others.size());
      return this;
    }

    ByteBuffer room(int more) {
      if (buffer.remaining() < more) {
        int capacity = Math.max(2 * buffer.capacity(), size() + more);
        buffer = ByteBuffer.allocate(capacity).put(buffer.flip());
      }
      return buffer;
    }
  }
}
