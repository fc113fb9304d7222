"""Says what is wrong with a request that is well formed, but does not fit the config."""

from collections.abc import Iterator

from shadowprice.config.table import suggest
from shadowprice.core import feasible
from shadowprice.core.jit import Array
from shadowprice.records.block import Block
from shadowprice.records.outputs import Rejected
from shadowprice.records.rejects import reject_events

# Searching a longer list for the nearest name would make a stream of bad records slow.
_SUGGEST_AMONG = 200


def describe(catalog: feasible.Catalog, block: Block, row: int, finding: Array) -> tuple[str, str]:
    """The reason and detail of a rejected record."""
    fault = int(finding["fault"])
    if fault == feasible.NO_VALUE:
        return "missing_value", "a welfare request needs a value, or one on each option"
    if fault == feasible.NEVER_ENDS:
        cure = "add [completions] to the config, or set completions = false to ignore durations"
        return "bad_field", f"it has a duration, but its load would never leave a limit; {cure}"
    if fault == feasible.SPLIT_WHOLE:
        return "infeasible", 'a whole order cannot have a max_share; give it "whole": false'
    if fault == feasible.TOO_FEW_OPTIONS:
        cap = block.events["max_share"][row]
        return "infeasible", f"it has too few options to hold it at max_share {cap:g}"
    if block.events["form"][row] == feasible.DEMAND and not catalog.machines:
        return "no_options", "a demand needs [machines] in the config"
    if fault == feasible.NO_MACHINE:
        return "no_options", "no allowed machine has every dimension of the demand"
    if fault == feasible.NO_LABEL:
        offers = block.offers[block.events["first"][row] : block.events["end"][row]]
        wanted = [block.names[i] for i in offers["label"][offers["value"] == feasible.IS_LABEL]]
        hint = "" if catalog.labels else "; machines get labels from [machine_list], or a change"
        return "no_options", f"none of its machines has a label of {wanted!r:.100}{hint}"
    reason, kind, known = {
        feasible.UNKNOWN_RESOURCE: ("unknown_resource", "resource", catalog.resources),
        feasible.UNKNOWN_DIMENSION: ("unknown_resource", "dimension", catalog.dimensions),
        feasible.UNKNOWN_MACHINE: ("unknown_machine", "machine", catalog.machines),
    }[fault]
    name = block.names[finding["culprit"]]
    hint = f"; {suggest(name, known)}" if len(known) <= _SUGGEST_AMONG else ""
    return reason, f"the config has no {kind} {name!r}{hint}"


UNKNOWN_KEY = (
    "unknown_key",
    "the config has no [keys] table for this key, and no resources for all keys",
)


def refuse_unknown(key: str, block: Block) -> Iterator[Rejected]:
    """Reject the events of a key that the config does not have."""
    return reject_events(block, key, *UNKNOWN_KEY)
