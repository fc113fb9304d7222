package shadowprice.job;

import java.time.Duration;
import java.util.HashMap;
import java.util.HashSet;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.Optional;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CompletionException;
import java.util.concurrent.locks.LockSupport;
import java.util.stream.Collectors;
import java.util.stream.IntStream;
import org.apache.flink.api.common.TaskInfo;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.admin.ListOffsetsOptions;
import org.apache.kafka.clients.admin.OffsetSpec;
import org.apache.kafka.clients.admin.TopicDescription;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.ConsumerRecords;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.consumer.OffsetAndMetadata;
import org.apache.kafka.clients.consumer.OffsetOutOfRangeException;
import org.apache.kafka.common.IsolationLevel;
import org.apache.kafka.common.KafkaException;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.errors.TimeoutException;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * One subtask's share of the topic: the partitions that equal it modulo the parallelism, whenever
 * they are added. One consumer reads them all, so an idle partition costs nothing. Questions go
 * through a second client, whose answers are never waited for.
 */
final class TopicReader {
  private static final Logger LOG = LoggerFactory.getLogger(TopicReader.class);
  private static final Duration CLOSE = Duration.ofSeconds(2);
  private static final long DISCOVERY_MILLIS = 2_000;
  private static final long LOCATE_MILLIS = 250;

  private final ReadSpec spec;
  private final TaskInfo task;
  private final KafkaConsumer<byte[], byte[]> consumer;
  private final Admin admin;
  private final Lease lease;
  private final Set<TopicPartition> assigned = new HashSet<>();
  private final Map<Integer, Integer> epochs = new HashMap<>();

  private TopicDescription topic;
  private CompletableFuture<TopicDescription> description;
  private long describedAt;
  private long locatedAt;

  TopicReader(ReadSpec spec, TaskInfo task) {
    this.spec = spec;
    this.task = task;
    Map<String, Object> properties = new HashMap<>(spec.properties());
    var bytes = new ByteArrayDeserializer();
    consumer = new KafkaConsumer<>(properties, bytes, bytes);
    admin = Admin.create(properties);
    lease = new Lease(spec, admin, consumer.groupMetadata().groupId());
  }

  /** The broker's id, which a topic that is made anew does not share. */
  String topicId() throws Exception {
    topic = topic == null ? describe().get() : topic;
    return topic.topicId().toString();
  }

  Admin admin() {
    return admin;
  }

  RuntimeException madeAnew() {
    return Refusal.of(
        "the topic %s was deleted and made again, so requests that had not been read are lost; "
            + "resume the job, as with --update, to keep its state and read the new topic",
        spec.topic());
  }

  /**
   * Takes the lease, and returns this subtask's share of the offsets to start from. {@code saved}
   * is null if the job has none for this topic. An added partition is read from its beginning.
   */
  Map<Integer, Long> start(Map<Integer, Long> saved, Map<Integer, Integer> leaders, boolean hasState)
      throws Exception {
    topicId();
    Set<TopicPartition> partitions = ourPartitions(topic.partitions().size());
    Map<Integer, Long> known = saved == null ? spec.startOffsets() : saved;
    boolean atEnd = known == null && spec.startAtEnd();
    Map<Integer, Long> starts = new HashMap<>();
    (atEnd ? consumer.endOffsets(partitions) : consumer.beginningOffsets(partitions))
        .forEach((partition, offset) -> starts.put(partition.partition(), offset));
    // After a crash that comes before the first checkpoint, the job starts where it did before.
    Map<Integer, Long> fixed = known == null ? lease.ownOffsets(starts.keySet()) : known;
    starts.replaceAll(fixed::getOrDefault);
    lease.acquire(starts, hasState || spec.fresh());

    assigned.addAll(partitions);
    consumer.assign(assigned);
    epochs.putAll(leaders);
    epochs.keySet().retainAll(starts.keySet());
    for (TopicPartition partition : partitions) {
      // With the leader's epoch, the consumer finds out if the log was cut back since.
      var epoch = Optional.ofNullable(epochs.get(partition.partition()));
      consumer.seek(partition, new OffsetAndMetadata(starts.get(partition.partition()), epoch, ""));
    }
    return starts;
  }

  /** By partition, the leader's epoch of the last message that was polled. */
  Map<Integer, Integer> epochs() {
    return new HashMap<>(epochs);
  }

  /** Waits for messages. While the broker is away it gives none, and does not fail. */
  ConsumerRecords<byte[], byte[]> poll(long patienceNanos) {
    lease.check();
    discover();
    if (assigned.isEmpty()) {
      LockSupport.parkNanos(patienceNanos);
      return ConsumerRecords.empty();
    }
    try {
      return consumer.poll(Duration.ofNanos(Math.max(patienceNanos, 0)));
    } catch (OffsetOutOfRangeException e) {
      throw lossOfRequests(e);
    }
  }

  private RuntimeException lossOfRequests(OffsetOutOfRangeException error) {
    var first = error.offsetOutOfRangePartitions().entrySet().iterator().next();
    TopicPartition partition = first.getKey();
    if (!describe().join().topicId().equals(topic.topicId())) {
      return madeAnew();
    }
    if (first.getValue() < consumer.beginningOffsets(List.of(partition)).get(partition)) {
      return Refusal.of(
          "retention has removed requests of %s that the job had not read; to go on without "
              + "them, resume it with auto.offset.reset=earliest in --kafka-config",
          partition);
    }
    return Refusal.of(
        "the broker has lost the end of %s, which the job had read, as after an unclean change "
            + "of leader; to go on, resume it with auto.offset.reset=earliest in --kafka-config",
        partition);
  }

  /** Whether the latest fetches showed messages that have not been polled. */
  boolean isBehind() {
    return assigned.stream().anyMatch(partition -> consumer.currentLag(partition).orElse(0) > 0);
  }

  /** The next offsets of the partitions that the latest poll has moved on. */
  Map<Integer, Long> positionsAfter(ConsumerRecords<byte[], byte[]> records) {
    Map<Integer, Long> positions = new HashMap<>();
    if (System.currentTimeMillis() - locatedAt >= LOCATE_MILLIS) {
      locate(positions);
      locatedAt = System.currentTimeMillis();
    }
    for (TopicPartition partition : records.partitions()) {
      List<ConsumerRecord<byte[], byte[]>> polled = records.records(partition);
      ConsumerRecord<byte[], byte[]> last = polled.get(polled.size() - 1);
      positions.merge(partition.partition(), last.offset() + 1, Math::max);
      last.leaderEpoch().ifPresent(epoch -> epochs.put(partition.partition(), epoch));
    }
    return positions;
  }

  /** The consumer also moves without giving a message, as past the marks of transactions. */
  private void locate(Map<Integer, Long> positions) {
    for (TopicPartition partition : assigned) {
      try {
        positions.put(partition.partition(), consumer.position(partition, Duration.ZERO));
      } catch (TimeoutException e) {
        // The consumer is still looking for the partition's leader.
      } catch (OffsetOutOfRangeException e) {
        throw lossOfRequests(e);
      }
    }
  }

  /** The end offsets of this subtask's partitions. */
  CompletableFuture<Map<Integer, Long>> askForEnds() {
    String isolation = spec.properties().get("isolation.level").toUpperCase(Locale.ROOT);
    Map<TopicPartition, OffsetSpec> latest = new HashMap<>();
    assigned.forEach(partition -> latest.put(partition, OffsetSpec.latest()));
    return admin
        .listOffsets(latest, new ListOffsetsOptions(IsolationLevel.valueOf(isolation)))
        .all()
        .thenApply(
            ends ->
                ends.entrySet().stream()
                    .collect(
                        Collectors.toMap(e -> e.getKey().partition(), e -> e.getValue().offset())))
        .toCompletionStage()
        .toCompletableFuture();
  }

  /** Commits show progress to Kafka's tools. Any thread may call. */
  void commitSoon(Map<Integer, Long> offsets) {
    lease.advance(offsets);
  }

  void close() {
    try {
      lease.release();
    } finally {
      admin.close(Duration.ZERO);
      consumer.close(CLOSE);
    }
  }

  private CompletableFuture<TopicDescription> describe() {
    var answers = admin.describeTopics(List.of(spec.topic())).topicNameValues();
    return answers.get(spec.topic()).toCompletionStage().toCompletableFuture();
  }

  private void discover() {
    if (description == null && System.currentTimeMillis() - describedAt >= DISCOVERY_MILLIS) {
      description = describe();
    }
    if (description == null || !description.isDone()) {
      return;
    }
    try {
      follow(description.join());
    } catch (CompletionException e) {
      if (!(e.getCause() instanceof TimeoutException)) {
        throw new KafkaException("cannot read the topic " + spec.topic(), e.getCause());
      }
      LOG.warn("Kafka does not answer for the topic {}; waiting for it", spec.topic());
    }
    description = null;
    describedAt = System.currentTimeMillis();
  }

  private void follow(TopicDescription latest) {
    if (!latest.topicId().equals(topic.topicId())) {
      throw madeAnew();
    }
    Set<TopicPartition> added = ourPartitions(latest.partitions().size());
    added.removeAll(assigned);
    if (assigned.addAll(added)) {
      consumer.assign(assigned);
      consumer.seekToBeginning(added);
    }
  }

  private Set<TopicPartition> ourPartitions(int count) {
    return IntStream.range(0, count)
        .filter(this::isOurs)
        .mapToObj(partition -> new TopicPartition(spec.topic(), partition))
        .collect(Collectors.toCollection(HashSet::new));
  }

  private boolean isOurs(int partition) {
    return partition % task.getNumberOfParallelSubtasks() == task.getIndexOfThisSubtask();
  }
}
