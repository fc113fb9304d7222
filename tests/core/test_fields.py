"""Named fields lie where saved state has them, in kernels as in Python."""

import numba
import numpy as np
import pytest

from shadowprice.core.bounds import balance, thresholds, welfare
from shadowprice.core.menu import COUNTS, PROOF, State
from shadowprice.core.policies import dual_descent, hedge, mirror_descent, smoothed_greedy, ssftrl
from shadowprice.core.policies.adaptive import state as adaptive


def numbered_state():
    """Each number is the index of its row, of its count, or of its place in `learned`."""
    rows = np.repeat(np.arange(34.0), 3).reshape(34, 3)
    learned = np.arange(3 * 200.0).reshape(3, 200)
    counts = np.arange(float(adaptive.pace_of.end))
    return State(rows, rows[:2], counts, learned, rows.copy(), rows[:9], 10, 0.0, True, False, 0)


STORED_ROWS = [
    (ssftrl.state_of, {"virtual_load": 1}),
    (hedge.state_of, {"posted_load": 2}),
    (mirror_descent.state_of, {"z": 1, "updated_at": 2}),
    (smoothed_greedy.state_of, {"first_half": 1, "second_half": 2}),
    (dual_descent.state_of, {"price": 1, "updated_at": 2, "offers": 3, "offered": 4, "value": 5}),
    (adaptive.balance_loads_of, {"own": 2, "shadow": 3}),
    (adaptive.welfare_loads_of, {"posted": 1}),
    (thresholds.thresholds_of, {"reference": 7, "loads": [*range(8, 25)]}),
]


@pytest.mark.parametrize(("accessor", "stored"), STORED_ROWS)
def test_rows_keep_their_stored_places(accessor, stored):
    views = accessor(numbered_state())._asdict()
    assert {name: view[..., 0].tolist() for name, view in views.items()} == stored


def test_the_bounds_counts_keep_their_places_and_leave_the_policys_alone():
    state = numbered_state()
    assert balance.sums_of(state).least_paid.tolist() == [*range(PROOF, PROOF + 7)]
    assert welfare.totals_of(state).granted == PROOF
    assert welfare.totals_of.end <= thresholds.totals_of.end == COUNTS


def test_a_record_lies_at_the_start_of_its_terms_row_or_at_the_end():
    state = numbered_state()
    assert adaptive.demand_of(state, 1).timing.slots[0] == 200
    assert adaptive.placed_of(state, 1).to_come == 399
    assert adaptive.placed_of.table(state)["to_come"].tolist() == [199, 399, 599]


def _write(state):
    thresholds.thresholds_of(state).loads[3, 1] = -len(thresholds.thresholds_of(state).loads)
    adaptive.tally_of(state).pooled_load = -1
    adaptive.demand_of(state, 1).timing.slots[7] = -2
    adaptive.placed_of(state, 2).to_come = -3


@pytest.mark.parametrize("write", [_write, numba.njit(_write)], ids=["python", "compiled"])
def test_a_field_writes_through_to_the_stored_arrays(write):
    state, expected = numbered_state(), numbered_state()
    write(state)
    expected.proof[11, 1], expected.counts[COUNTS + 1] = -17, -1
    expected.learned[1, 7], expected.learned[2, 199] = -2, -3
    for array in ("proof", "counts", "learned"):
        assert getattr(state, array).tolist() == getattr(expected, array).tolist()
