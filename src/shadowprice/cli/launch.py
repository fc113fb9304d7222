"""What a live job starts from. It is refused if it would run twice, or forget what was spent."""

import argparse
import contextlib
import uuid
from collections.abc import Iterator
from typing import Any

from shadowprice.beam.stream.opening import check_keys
from shadowprice.beam.stream.saved import keys_in
from shadowprice.beam.stream.shard import Key
from shadowprice.brokers.lease import Reader, last_reader
from shadowprice.cli import brokers
from shadowprice.cli.text import complain
from shadowprice.config.checked import Config
from shadowprice.errors import ShadowpriceError, UsageError
from shadowprice.ledger.rules import RuleBook
from shadowprice.runners.flink import has_our_source
from shadowprice.runners.flink_rest import ENDED, FlinkCluster
from shadowprice.runners.options import runner_name
from shadowprice.runners.savepoint import local_savepoint
from shadowprice.runners.state_folder import StateFolder, usual_folder
from shadowprice.runners.submit import Launch, flink_cluster


@contextlib.contextmanager
def planned(args: argparse.Namespace, options: Any, config: Config) -> Iterator[Launch]:
    """With `--skip-checks`, our source on Flink makes the same checks as it starts."""
    saved = options.get_all_options(retain_unknown_options=True).get("savepoint_path")
    launch = Launch(uuid.uuid4().hex, args.detach, args.kafka_jar, saved)
    cluster, is_ours = flink_cluster(options), has_our_source(options)
    is_dataflow = runner_name(options) == "dataflow"
    if args.fresh and (saved or args.update):
        raise UsageError("--fresh starts with no state; leave out --update and --savepoint_path")
    if args.update and not (is_ours or is_dataflow):
        raise UsageError("--update needs Dataflow, or Flink with no job server of your own")
    if args.state_dir and (cluster or not is_ours):
        raise UsageError("--state-dir is for a Kafka job with no --runner; a cluster has its own")
    with contextlib.ExitStack() as stack:
        if is_ours and not cluster:
            identity = (args.kafka, brokers.kafka(args).group, args.requests_topic)
            launch.folder = StateFolder(args.state_dir or usual_folder(*identity))
            stack.enter_context(launch.folder.locked())
            launch.saved = saved or (None if args.fresh else launch.folder.latest())
        is_asked = args.kafka and not args.skip_checks
        reader = last_reader(brokers.kafka(args), args.requests_topic) if is_asked else None
        if cluster and args.update:
            launch.replaces = _to_replace(cluster, reader, is_known=is_asked)
        if is_asked:
            resumes = bool(launch.saved or launch.replaces or (is_dataflow and args.update))
            _check(args, reader, launch, resumes=resumes)
        if cluster and launch.replaces and not saved:
            # An edit that is refused leaves the job running.
            check_keys(_latest_keys(cluster, launch.replaces), config, RuleBook())
        yield launch


def _latest_keys(cluster: FlinkCluster, job_id: str) -> list[tuple[str, Key]]:
    """None at all if its state cannot be read from here. The new job checks them in any case."""
    # The job removes a checkpoint once it has a later one, so that may happen at a bad moment.
    for _ in range(2):
        with contextlib.suppress(ShadowpriceError):
            if (saved := cluster.latest_state(job_id)) and (folder := local_savepoint(saved)):
                return list(keys_in(folder))
    return []


def _to_replace(cluster: FlinkCluster, reader: Reader | None, *, is_known: bool) -> str | None:
    """The job of that name that last read the topic, even if it has ended; or one that runs."""
    states = cluster.job_states()
    if reader and reader.job_id:
        return reader.job_id if reader.job_id in states else None
    going = [job_id for job_id, state in states.items() if state not in ENDED]
    if len(going) > 1:
        raise ShadowpriceError(
            f"{len(going)} jobs are named {cluster.job_name}, so --update cannot tell which to "
            "replace; give each a --job_name of its own"
        )
    if going and is_known and not reader:
        raise ShadowpriceError(
            f"the job named {cluster.job_name} has never read this topic under this group. For "
            "another job, give a --job_name; to move that one here, give --skip-checks"
        )
    return going[0] if going else None


def _check(
    args: argparse.Namespace, reader: Reader | None, launch: Launch, *, resumes: bool
) -> None:
    where = f"{args.requests_topic} under group {brokers.kafka(args).group}"
    if reader and reader.is_running and reader.job_id != launch.replaces:
        raise ShadowpriceError(
            f"job {reader.job_id} is reading {where}; replace it with --update, or stop it first"
        )
    if reader and not (resumes or args.fresh):
        cure = "--update or --savepoint_path"
        if launch.folder:
            cure = f"the --state-dir that has its state, since {launch.folder.path} has none"
        raise ShadowpriceError(
            f"a job has read {where} before, and this one has no state, so every budget would be "
            f"full; resume with {cure}, or give --fresh"
        )
    if resumes and not reader:
        complain(
            f"warning: no job has read {where}. If the topic was made anew, what had not been "
            "read of the old one is lost, and the new one is read from --start"
        )
