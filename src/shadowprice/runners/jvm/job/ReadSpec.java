package shadowprice.job;

import java.io.Serializable;
import java.util.Map;
import java.util.Set;

/**
 * What {@code beam/io/polls.py} tells the source, as JSON.
 *
 * @param properties the consumer's
 * @param startOffsets by partition, where a job with no saved offsets starts; null if not known
 * @param startAtEnd without {@code startOffsets}, whether such a job starts at the topic's end
 * @param decisionsTopic where the job's traces are, in the header {@code traceHeader}
 * @param models those of the config, each after the digest with which its traces start; by that
 *     digest in hexadecimal
 * @param submission the job's id on Flink, which no other submission has
 * @param submittedAt its time, in milliseconds
 * @param fresh whether it may start with no state where another job has read before
 * @param shards into how many a new job puts its keys; with 0, each key is one
 * @param insistsOnShards whether the user gave that count, so that a savepoint must have it too
 * @param byBodyKey whether to find each message's key in its JSON, and group a poll by shard
 * @param headers the names of the headers that Python needs
 */
public record ReadSpec(
    String topic,
    Map<String, String> properties,
    Map<Integer, Long> startOffsets,
    boolean startAtEnd,
    String decisionsTopic,
    String traceHeader,
    Map<String, byte[]> models,
    String submission,
    long submittedAt,
    boolean fresh,
    int shards,
    boolean insistsOnShards,
    boolean byBodyKey,
    Set<String> headers)
    implements Serializable {}
