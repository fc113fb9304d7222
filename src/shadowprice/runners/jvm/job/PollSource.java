package shadowprice.job;

import java.util.HashMap;
import java.util.Map;
import java.util.NavigableMap;
import java.util.TreeMap;
import org.apache.beam.sdk.values.KV;
import org.apache.beam.sdk.values.WindowedValue;
import org.apache.beam.sdk.values.WindowedValues;
import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.state.CheckpointListener;
import org.apache.flink.runtime.state.FunctionInitializationContext;
import org.apache.flink.runtime.state.FunctionSnapshotContext;
import org.apache.flink.streaming.api.checkpoint.CheckpointedFunction;
import org.apache.flink.streaming.api.functions.source.legacy.RichParallelSourceFunction;
import org.apache.flink.streaming.api.operators.StreamingRuntimeContext;
import org.apache.flink.streaming.api.watermark.Watermark;
import org.joda.time.Instant;

/**
 * Reads a Kafka topic, and emits its polls as elements that hold many messages each. An
 * element's timestamp is the time at which it was read.
 */
final class PollSource extends RichParallelSourceFunction<WindowedValue<KV<String, byte[]>>>
    implements CheckpointedFunction, CheckpointListener {
  private static final int CHECKPOINTS_KEPT = 32;
  private static final long LOOK_MILLIS = 50;

  private final ReadSpec spec;
  private final long watermarkMillis;
  private volatile boolean running = true;
  private transient SourceState state;
  private transient boolean isRestored;
  private transient SourceState.Job job;
  private transient TopicReader reader;
  private transient TraceReader traces;

  /** Whether reading waits for the shards to open their keys under a config that may be new. */
  private transient volatile boolean checking;

  /** Whether they have been asked to, and the first checkpoint since then. */
  private transient boolean asked;

  private transient long checkedBy;

  /** By partition, the next offset to emit. Null if none is saved for the topic. */
  private transient Map<Integer, Long> offsets;

  /** By checkpoint, the offsets to commit once it is complete. */
  private transient NavigableMap<Long, Map<Integer, Long>> uncommitted;

  PollSource(ReadSpec spec, long watermarkMillis) {
    this.spec = spec;
    this.watermarkMillis = watermarkMillis;
  }

  @Override
  public void initializeState(FunctionInitializationContext context) throws Exception {
    state = new SourceState(context.getOperatorStateStore());
    isRestored = context.isRestored();
    Map<String, Map<Integer, Long>> saved = state.restoreOffsets();
    if (saved.isEmpty() && isRestored) {
      saved = KafkaIoOffsets.takeOver(context.getOperatorStateStore(), runtime());
    }
    offsets = saved.get(spec.topic());
    job = isRestored ? state.restoreJob() : new SourceState.Job(spec.shards(), "", "", Map.of());
    if (spec.insistsOnShards() && job.shards() != spec.shards()) {
      throw Refusal.of(
          "--shards is %d, but the saved state has %d; leave the flag out to go on with it",
          spec.shards(), job.shards());
    }
    checking = isRestored && !job.submission().equals(spec.submission());
  }

  /** No checkpoint is taken before this returns, so each one knows where the job started. */
  @Override
  public void open(OpenContext context) throws Exception {
    reader = new TopicReader(spec, runtime().getTaskInfo());
    Map<Integer, Long> starts = state.restoreTraces(spec.decisionsTopic());
    traces = new TraceReader(spec, reader.admin(), starts, state.restoreModels());
    boolean isSameTopic = job.topicId().isEmpty() || job.topicId().equals(reader.topicId());
    if (offsets != null && !isSameTopic && !checking) {
      throw reader.madeAnew();
    }
    boolean goesOn = offsets != null && isSameTopic;
    offsets = reader.start(goesOn ? offsets : null, goesOn ? job.epochs() : Map.of(), isRestored);
    job = new SourceState.Job(job.shards(), job.submission(), reader.topicId(), reader.epochs());
    checking &= job.shards() > 0 && runtime().isCheckpointingEnabled();
    checkedBy = Long.MAX_VALUE;
    uncommitted = new TreeMap<>();
  }

  @Override
  public void run(SourceContext<WindowedValue<KV<String, byte[]>>> out)
      throws InterruptedException {
    // Each subtask sends all traces, so a shard has them before any request, whoever sends that.
    traces.readBack(
        job.shards(),
        () -> running,
        batch -> {
          synchronized (out.getCheckpointLock()) {
            emit(batch, Instant.now(), out);
          }
        });
    if (checking) {
      checkShards(out);
    }
    Batcher batcher = new Batcher(spec, job.shards(), reader);
    ReadClock clock = new ReadClock(watermarkMillis);
    while (running) {
      Map<Integer, Long> positions = new HashMap<>();
      Batch batch = batcher.next(positions);
      traces.followEnd();
      synchronized (out.getCheckpointLock()) {
        emit(batch, new Instant(clock.now()), out);
        offsets.putAll(positions);
        job.epochs().putAll(reader.epochs());
        clock.advance(reader, offsets).ifPresent(time -> out.emitWatermark(new Watermark(time)));
      }
    }
  }

  private static void emit(
      Batch batch, Instant now, SourceContext<WindowedValue<KV<String, byte[]>>> out) {
    batch.forEachElement(
        element -> out.collect(WindowedValues.timestampedValueInGlobalWindow(element, now)));
  }

  /** An empty element has a shard open its keys. If one is refused, no request has been read. */
  private void checkShards(SourceContext<WindowedValue<KV<String, byte[]>>> out)
      throws InterruptedException {
    var task = runtime().getTaskInfo();
    synchronized (out.getCheckpointLock()) {
      int step = task.getNumberOfParallelSubtasks();
      for (int shard = task.getIndexOfThisSubtask(); shard < job.shards(); shard += step) {
        KV<String, byte[]> element = KV.of(Integer.toString(shard), new byte[0]);
        out.collect(WindowedValues.timestampedValueInGlobalWindow(element, Instant.now()));
      }
      asked = true;
    }
    while (running && checking) {
      Thread.sleep(LOOK_MILLIS);
    }
  }

  @Override
  public void snapshotState(FunctionSnapshotContext context) throws Exception {
    if (asked || !checking) {
      checkedBy = Math.min(checkedBy, context.getCheckpointId());
      job = new SourceState.Job(job.shards(), spec.submission(), job.topicId(), job.epochs());
    }
    state.save(spec.topic(), offsets, job);
    state.saveTraces(spec.decisionsTopic(), traces.starts());
    // One copy is enough, since each subtask sends all traces.
    boolean isFirst = runtime().getTaskInfo().getIndexOfThisSubtask() == 0;
    state.saveModels(isFirst ? traces.models() : Map.of());
    uncommitted.put(context.getCheckpointId(), new HashMap<>(offsets));
    if (uncommitted.size() > CHECKPOINTS_KEPT) {
      uncommitted.pollFirstEntry();
    }
  }

  @Override
  public void notifyCheckpointComplete(long checkpointId) {
    if (uncommitted.containsKey(checkpointId)) {
      reader.commitSoon(uncommitted.get(checkpointId));
    }
    checking &= checkpointId < checkedBy;
    uncommitted.headMap(checkpointId, true).clear();
  }

  @Override
  public void cancel() {
    running = false;
  }

  @Override
  public void close() {
    if (reader != null) {
      reader.close();
    }
  }

  private StreamingRuntimeContext runtime() {
    return (StreamingRuntimeContext) getRuntimeContext();
  }
}
