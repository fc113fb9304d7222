package shadowprice.job;

import java.time.Duration;
import java.util.HashMap;
import java.util.HexFormat;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.function.BooleanSupplier;
import java.util.function.Consumer;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.admin.OffsetSpec;
import org.apache.kafka.clients.admin.TopicDescription;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.header.Header;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;

/**
 * Reads back the traces of the decisions that were written since the checkpoint, so that keys can
 * repeat them. {@code beam/stream/tracing.py} says how.
 */
final class TraceReader {
  private static final Duration POLL = Duration.ofMillis(100);
  private static final long LOOK_MILLIS = 2_000;
  private static final int DIGEST_BYTES = 8;

  private final ReadSpec spec;
  private final Admin admin;

  /** Where the decisions ended at some time before now. A restore reads from there. */
  private volatile Map<Integer, Long> starts;

  /** By digest, the models that only an earlier config had, until its traces have been sent. */
  private volatile Map<String, byte[]> earlierModels;

  private CompletableFuture<?> look = CompletableFuture.completedFuture(null);
  private long lookedAt;

  TraceReader(ReadSpec spec, Admin admin, Map<Integer, Long> saved, Map<String, byte[]> models) {
    this.spec = spec;
    this.admin = admin;
    starts = saved.isEmpty() ? endsAtSubmission() : saved;
    models.keySet().removeAll(spec.models().keySet());
    earlierModels = models;
  }

  /** Those that a restore of the next checkpoint may need. */
  Map<String, byte[]> models() {
    Map<String, byte[]> all = new HashMap<>(earlierModels);
    all.putAll(spec.models());
    return all;
  }

  Map<Integer, Long> starts() {
    return starts;
  }

  void readBack(int shards, BooleanSupplier running, Consumer<Batch> emit) {
    try (var consumer = newConsumer()) {
      Map<TopicPartition, Long> ends = consumer.endOffsets(partitions(consumer));
      consumer.assign(ends.keySet());
      ends.keySet().forEach(one -> consumer.seek(one, starts.getOrDefault(one.partition(), 0L)));
      Batch batch = new Batch(spec, shards);
      while (running.getAsBoolean() && !hasRead(consumer, ends)) {
        for (ConsumerRecord<byte[], byte[]> decision : consumer.poll(POLL)) {
          Header trace = decision.headers().lastHeader(spec.traceHeader());
          if (trace != null) {
            String digest = HexFormat.of().formatHex(trace.value(), 0, DIGEST_BYTES);
            batch.addTrace(decision, trace.value(), earlierModels.get(digest));
          }
        }
        if (batch.isLarge()) {
          emit.accept(batch);
          batch = new Batch(spec, shards);
        }
      }
      emit.accept(batch);
      earlierModels = running.getAsBoolean() ? Map.of() : earlierModels;
      consumer.close(Duration.ZERO);
    }
  }

  /** Moves {@code starts} on from time to time. It never waits, and a failure is no harm. */
  void followEnd() {
    if (look.isDone() && System.currentTimeMillis() - lookedAt >= LOOK_MILLIS) {
      lookedAt = System.currentTimeMillis();
      String topic = spec.decisionsTopic();
      var described = admin.describeTopics(Set.of(topic)).topicNameValues().get(topic);
      look = described.toCompletionStage().toCompletableFuture().thenCompose(this::askForEnds);
    }
  }

  private CompletableFuture<Void> askForEnds(TopicDescription topic) {
    Map<TopicPartition, OffsetSpec> latest = new HashMap<>();
    topic.partitions().forEach(one -> latest.put(partition(one.partition()), OffsetSpec.latest()));
    var answer = admin.listOffsets(latest).all().toCompletionStage().toCompletableFuture();
    return answer.thenAccept(
        ends -> {
          Map<Integer, Long> found = new HashMap<>();
          ends.forEach((partition, end) -> found.put(partition.partition(), end.offset()));
          starts = found;
        });
  }

  /** A job that fails before its first checkpoint may have written some since. */
  private Map<Integer, Long> endsAtSubmission() {
    Map<Integer, Long> found = new HashMap<>();
    try (var consumer = newConsumer()) {
      Map<TopicPartition, Long> ends = consumer.endOffsets(partitions(consumer));
      Map<TopicPartition, Long> times = new HashMap<>(ends);
      times.replaceAll((one, end) -> spec.submittedAt());
      consumer
          .offsetsForTimes(times)
          .forEach((one, next) -> found.put(one.partition(), next == null ? ends.get(one) : next.offset()));
    }
    return found;
  }

  private KafkaConsumer<byte[], byte[]> newConsumer() {
    Map<String, Object> properties = new HashMap<>(spec.properties());
    // Another producer's open transaction must not hide any, and old ones may have been removed.
    properties.put("isolation.level", "read_uncommitted");
    properties.put("auto.offset.reset", "earliest");
    properties.remove("group.id");
    var bytes = new ByteArrayDeserializer();
    return new KafkaConsumer<>(properties, bytes, bytes);
  }

  private List<TopicPartition> partitions(KafkaConsumer<?, ?> consumer) {
    var known = consumer.partitionsFor(spec.decisionsTopic());
    return known.stream().map(one -> partition(one.partition())).toList();
  }

  private static boolean hasRead(KafkaConsumer<?, ?> consumer, Map<TopicPartition, Long> ends) {
    return ends.keySet().stream().allMatch(one -> consumer.position(one) >= ends.get(one));
  }

  private TopicPartition partition(int number) {
    return new TopicPartition(spec.decisionsTopic(), number);
  }
}
