package shadowprice.job;

import java.nio.charset.StandardCharsets;
import java.util.Comparator;
import java.util.HashSet;
import java.util.LinkedHashMap;
import java.util.Map;
import java.util.Set;
import java.util.function.Consumer;
import java.util.zip.CRC32;
import org.apache.beam.sdk.values.KV;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.ConsumerRecords;

/** Polled messages that wait to be emitted: an element for each shard, or one for all. */
final class Batch {
  /** The key of messages that have none. No request can have it. */
  private static final String NO_KEY = "";

  /** Room for the longest key that a request may have. Python rejects any that is longer. */
  private static final int LONGEST_KEY = 4096;

  /** With this many messages to an element, its fixed cost no longer matters. */
  private static final int ENOUGH_FOR_ELEMENT = 1000;

  /** Python splits the one element for all into about so many. */
  private static final int PARTS_OF_UNSORTED = 8;

  /** A checkpoint waits until a whole batch is emitted. */
  private static final int MOST_ELEMENTS = 20_000;

  private static final long MOST_BYTES = 64 << 20;
  private static final int BYTES_OF_FRAMING = 16;
  private static final int BYTES_OF_TRACE = 40;

  private final ReadSpec spec;
  private final int shards;
  private final Map<String, Messages> groups = new LinkedHashMap<>();
  private final Set<Map.Entry<Messages, byte[]>> sentModels = new HashSet<>();
  private final CRC32 checksum = new CRC32();
  private String topic;
  private int messages;
  private long bytes;

  Batch(ReadSpec spec, int shards) {
    this.spec = spec;
    this.shards = shards;
    topic = spec.topic();
  }

  void add(ConsumerRecords<byte[], byte[]> records) {
    records.forEach(this::add);
  }

  /** A batch of traces holds nothing else. The {@code model} is null if workers have it. */
  void addTrace(ConsumerRecord<byte[], byte[]> decision, byte[] trace, byte[] model) {
    Messages group = groupOf(new String(decision.key(), StandardCharsets.UTF_8));
    if (model != null && sentModels.add(Map.entry(group, model))) {
      group.add(decision, model, new byte[0], Set.of());
      bytes += model.length;
    }
    group.add(decision, trace, decision.key(), Set.of());
    topic = "";
    bytes += decision.serializedKeySize() + trace.length + BYTES_OF_TRACE;
  }

  int elements() {
    return groups.size();
  }

  /** Whether more messages would gain nothing, or take too much memory. */
  boolean isLarge() {
    long parts = spec.byBodyKey() ? elements() : PARTS_OF_UNSORTED;
    return messages > ENOUGH_FOR_ELEMENT * parts || bytes > MOST_BYTES || parts > MOST_ELEMENTS;
  }

  /** The smallest go first, so that a hot key does not hold up the others. */
  void forEachElement(Consumer<KV<String, byte[]>> action) {
    groups.entrySet().stream()
        .sorted(Comparator.comparingInt(group -> group.getValue().count()))
        .map(group -> KV.of(group.getKey(), group.getValue().toBytes(shards, topic)))
        .forEachOrdered(action);
  }

  private void add(ConsumerRecord<byte[], byte[]> record) {
    String key = spec.byBodyKey() ? BodyKey.find(record.value()) : NO_KEY;
    byte[] recordKey = spec.byBodyKey() && key != null ? null : record.key();
    if (key == null) {
      key = recordKey == null ? NO_KEY : new String(recordKey, StandardCharsets.UTF_8);
    }
    groupOf(key).add(record, record.value(), recordKey, spec.headers());
    messages++;
    bytes += record.serializedKeySize() + record.serializedValueSize() + BYTES_OF_FRAMING;
  }

  private Messages groupOf(String key) {
    return groups.computeIfAbsent(shardOf(key), shard -> new Messages());
  }

  /** {@code beam/elements.py} has the same rule. */
  private String shardOf(String key) {
    if (key.isEmpty() || key.length() > LONGEST_KEY) {
      return NO_KEY;
    }
    if (shards == 0) {
      return key;
    }
    checksum.reset();
    checksum.update(key.getBytes(StandardCharsets.UTF_8));
    return Long.toString(checksum.getValue() % shards);
  }
}
