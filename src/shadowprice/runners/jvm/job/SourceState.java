package shadowprice.job;

import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.apache.flink.api.common.state.ListState;
import org.apache.flink.api.common.state.ListStateDescriptor;
import org.apache.flink.api.common.state.OperatorStateStore;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.api.java.tuple.Tuple4;

/**
 * The source's state. Each subtask saves its own, and on a restore every subtask is given all of
 * them, so the parallelism may change. Version 2 of the graph had only the offsets.
 */
final class SourceState {
  private static final TypeInformation<Tuple2<String, Map<Integer, Long>>> OFFSETS =
      Types.TUPLE(Types.STRING, Types.MAP(Types.INT, Types.LONG));
  private static final TypeInformation<Tuple4<Integer, String, String, Map<Integer, Integer>>> JOB =
      Types.TUPLE(Types.INT, Types.STRING, Types.STRING, Types.MAP(Types.INT, Types.INT));
  private static final TypeInformation<Tuple2<String, byte[]>> MODEL =
      Types.TUPLE(Types.STRING, Types.PRIMITIVE_ARRAY(Types.BYTE));

  /**
   * @param shards how many the job has; with 0, each key is one
   * @param submission the last under whose config every key was found to open
   * @param topicId the broker's, or empty if it is not known
   * @param epochs by partition, the leader's epoch of the last message that was read
   */
  record Job(int shards, String submission, String topicId, Map<Integer, Integer> epochs) {}

  private final ListState<Tuple2<String, Map<Integer, Long>>> offsets;
  private final ListState<Tuple4<Integer, String, String, Map<Integer, Integer>>> job;
  private final ListState<Tuple2<String, Map<Integer, Long>>> traces;
  private final ListState<Tuple2<String, byte[]>> models;

  SourceState(OperatorStateStore store) throws Exception {
    offsets = store.getUnionListState(new ListStateDescriptor<>("offsets", OFFSETS));
    job = store.getUnionListState(new ListStateDescriptor<>("job", JOB));
    traces = store.getUnionListState(new ListStateDescriptor<>("traces", OFFSETS));
    models = store.getUnionListState(new ListStateDescriptor<>("models", MODEL));
  }

  /** By topic and partition, the next to read. It is empty if no checkpoint of ours was restored. */
  Map<String, Map<Integer, Long>> restoreOffsets() throws Exception {
    Map<String, Map<Integer, Long>> found = new HashMap<>();
    for (Tuple2<String, Map<Integer, Long>> saved : offsets.get()) {
      found.computeIfAbsent(saved.f0, topic -> new HashMap<>()).putAll(saved.f1);
    }
    return found;
  }

  /** By partition of this topic, an offset that no newer trace lies before. */
  Map<Integer, Long> restoreTraces(String topic) throws Exception {
    Map<Integer, Long> found = new HashMap<>();
    for (Tuple2<String, Map<Integer, Long>> saved : traces.get()) {
      if (saved.f0.equals(topic)) {
        saved.f1.forEach((partition, offset) -> found.merge(partition, offset, Math::min));
      }
    }
    return found;
  }

  void saveTraces(String topic, Map<Integer, Long> starts) throws Exception {
    traces.update(List.of(Tuple2.of(topic, new HashMap<>(starts))));
  }

  /** By digest, those that traces since the checkpoint may name. */
  Map<String, byte[]> restoreModels() throws Exception {
    Map<String, byte[]> found = new HashMap<>();
    models.get().forEach(saved -> found.put(saved.f0, saved.f1));
    return found;
  }

  void saveModels(Map<String, byte[]> own) throws Exception {
    models.update(own.entrySet().stream().map(e -> Tuple2.of(e.getKey(), e.getValue())).toList());
  }

  Job restoreJob() throws Exception {
    Job found = new Job(0, "", "", new HashMap<>());
    for (var saved : job.get()) {
      found.epochs().putAll(saved.f3);
      found = new Job(saved.f0, saved.f1, saved.f2, found.epochs());
    }
    return found;
  }

  void save(String topic, Map<Integer, Long> next, Job own) throws Exception {
    offsets.update(List.of(Tuple2.of(topic, new HashMap<>(next))));
    Map<Integer, Integer> epochs = new HashMap<>(own.epochs());
    job.update(List.of(Tuple4.of(own.shards(), own.submission(), own.topicId(), epochs)));
  }
}
