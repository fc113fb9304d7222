"""Fills in a `State` from its arrays in format 1."""

import numpy as np

from shadowprice.core.bounds.welfare import histogram_of, totals_of
from shadowprice.core.engine import Engine
from shadowprice.core.jit import Array
from shadowprice.core.menu import COUNTS, HEAD_START, HEAD_START_LEFT, PROOF, State
from shadowprice.ledger.upgrade import adaptive
from shadowprice.ledger.upgrade.adaptive import Lessons, Version1

# Format 1's counts: so many totals, then the bound's own, and then the policy's.
_TOTALS, _PROOF_COUNTS = 6, 7


def fill_state(engine: Engine, state: State, rows: Array, counts: Array, proof: Array) -> Lessons:
    """`state` is a new one that has its real load. The other arrays are flat, as saved."""
    terms = len(engine.cost.terms)
    totals, proof_counts, own_counts = np.split(counts, [_TOTALS, _TOTALS + _PROOF_COUNTS])
    old = Version1(rows.reshape(-1, terms), own_counts, proof.reshape(-1, terms))
    state.counts[:_TOTALS] = totals
    state.counts[PROOF : PROOF + _PROOF_COUNTS] = proof_counts
    if not state.steady:
        _fill_proof(old.proof, state)
    if engine.model.policy == "adaptive":
        return adaptive.from_format_1(engine, old, state)
    state.rows[:], state.counts[COUNTS:] = old.rows, old.counts
    return Lessons()


def _fill_proof(proof: Array, state: State) -> None:
    if not state.welfare:
        # Balance had no thresholds then.
        state.proof[: len(proof)] = proof
        return
    totals_of(state).unsplit = totals_of(state).all_value
    for k in range(proof.shape[1]):
        histogram = histogram_of(state, k)
        for i, (value, load) in enumerate(adaptive.points_of(proof, k)):
            histogram.values[i], histogram.loads[i] = value, load
            histogram.size += 1


def fill_head_starts(engine: Engine, state: State, ramps: dict[str, list[float]]) -> None:
    """`ramps` has each resource's head start, and the requests over which it runs out."""
    for name, ramp in ramps.items():
        state.held[[HEAD_START, HEAD_START_LEFT], engine.catalog.resources[name]] = ramp
    if ramps:
        state.held[HEAD_START] = engine.cost.lift(state.held[HEAD_START, : engine.cost.resources])
