"""Acts on one key's ordered events, and keeps its epochs."""

import itertools
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from shadowprice.core.feasible import CHANGE, FINE, ORACLE, RELEASE, VOID
from shadowprice.core.menu import NO_TIME, UNPROVEN
from shadowprice.errors import RequestError
from shadowprice.ledger import epochs, faults, ordinary
from shadowprice.ledger.events import timed
from shadowprice.ledger.events.changes import Checked, apply_changes, check_change, with_additions
from shadowprice.ledger.events.charges import apply_charge
from shadowprice.ledger.feed import Feed
from shadowprice.ledger.jobs.answers import Answer
from shadowprice.ledger.menu_batch import MenuBatch, fields_of, menu_batches
from shadowprice.ledger.ordering.progress import Progress, Turn
from shadowprice.ledger.state import AllocationState
from shadowprice.ledger.summaries import Stand, summarise
from shadowprice.records.block import Block
from shadowprice.records.decisions import Decisions
from shadowprice.records.outputs import Decision, KeyState, Rejected, Summary
from shadowprice.records.rejects import reject_event

# A list holds the few decisions that took the fast lane.
Output = Decisions | list[Decision] | Summary | Rejected | KeyState


def weight(output: Output) -> int:
    """About how many bytes of memory it holds."""
    if isinstance(output, Decisions | list):
        id_bytes = len(output.ids.text) if isinstance(output, Decisions) else 0
        return 1000 + 128 * len(output) + id_bytes + len(str(getattr(output, "kept", "")))
    if isinstance(output, Summary):
        return 1000 + 200 * len(output.load)
    return 500 + len(output.payload if isinstance(output, Rejected) else output.state)


class EventProcessor:
    """Decides requests, applies the other events, and gives summaries as they fall due."""

    def __init__(
        self, key: str, allocation: AllocationState, progress: Progress, feed: Feed
    ) -> None:
        self._key = key
        self._allocation = allocation
        self._progress = progress
        self._feed = feed
        # Whether the request in hand has an oracle's options, which the bound cannot cover.
        self._asking = False
        self._turn: Turn

    def decide(self, turn: Turn) -> Iterator[Output]:
        self._turn = turn
        return self._decide(turn.block)

    def _decide(self, block: Block) -> Iterator[Output]:
        """Changes alter what names mean, so they end a menu."""
        is_change = block.events["form"] == CHANGE
        ends = ((is_change[:-1] > is_change[1:]).nonzero()[0] + 1).tolist()
        for first, end in zip([0, *ends], [*ends, len(block)], strict=True):
            part = block[first:end] if ends else block
            for menu_batch in menu_batches(self._allocation.rules.engine.catalog, part):
                yield from self._walk(menu_batch)
                yield from self._emit(menu_batch)

    def summary(self, trigger: str, *, closed: bool = False, at: Stand | None = None) -> Summary:
        at = at or self._latest()
        return summarise(self._key, self._allocation, self._progress, trigger, closed, at)

    def is_latest(self, summary: Summary) -> bool:
        """Whether it comes after all of the turn in hand."""
        return (summary.generation, summary.origin, summary.next_seq) == self._latest()

    def _latest(self) -> Stand:
        if count := self._progress.current():
            return Stand(count.generation, count.origin, count.next_seq)
        return Stand(0, None, self._allocation.rules.settings.order.first_seq)

    def _stand(self, event: Any, *, after: bool = True) -> Stand:
        """Where the order stands at an event of the turn in hand."""
        count = self._turn.counts[int(event["generation"])]
        if not count.named and count is not self._progress.current():
            return self._latest()
        next_seq = count.next_seq if self._turn.late else int(event["seq"]) + after
        return Stand(count.generation, count.origin, next_seq)

    def report(self, trigger: str, at: Stand | None = None) -> Iterator[Summary]:
        """A summary of the open epoch, which the last one of the epoch before must not follow."""
        if closing := epochs.take_closing(self._allocation):
            yield closing
        yield self.summary(trigger, at=at)

    def close_epoch(self, trigger: str, at: Stand | None = None) -> Iterator[Summary]:
        """Give the epoch's last summary and start the next, other than by the calendar."""
        allocation = self._allocation
        if epochs.is_on_trial(allocation) and (closing := epochs.confirm(allocation)):
            yield closing
        last = [self.summary(trigger, closed=True, at=at)]
        if too_soon := allocation.other:
            # No other event will open its period now.
            span = allocation.epoch.place.start, allocation.epoch.place.end
            allocation.epoch, allocation.other = too_soon, None
            epochs.sync(allocation)
            last.append(self.summary(trigger, closed=True, at=at))
            too_soon.place.start, too_soon.place.end = span
        epochs.close(self._key, allocation, complete=trigger == "horizon")
        yield from last

    def _walk(self, menu_batch: MenuBatch) -> Iterator[Output]:
        """Give a kernel ordinary events in runs, and take each other event by itself."""
        events = menu_batch.block.events
        rules = self._allocation.rules
        in_runs = ordinary.compiled_events(rules.engine.model, events, menu_batch.findings)
        # The rows of the other events, and then the end of the block.
        stops = iter([*(~in_runs).nonzero()[0].tolist(), len(events)])
        stop = next(stops)
        row = 0
        while row < len(events):
            while row > stop:
                stop = next(stops)
            end = row + 1
            try:
                if row == stop:
                    end = yield from self._process_one(menu_batch, row)
                elif rules.plan.follows_time:
                    end = yield from self._follow_timeline(menu_batch, row, stop)
                else:
                    end = min(stop, row + self._allocation.until_summary())
                    self._answer(menu_batch, row, end)
                    yield from self._summarise_if_due(menu_batch, end)
            except RequestError as error:
                yield from self._emit(menu_batch)
                self._pass_over(menu_batch.block[row:end], invalid=True)
                yield reject_event(menu_batch.block, self._key, row, error.reason, error.detail)
            row = end

    def _answer(self, menu_batch: MenuBatch, row: int, end: int) -> None:
        """Run the policy's kernel on the requests `row:end`."""
        allocation, first = self._allocation, int(menu_batch.menu_rows[row])
        outcomes = menu_batch.outcomes[first : first + end - row]
        allocation.state.counts[UNPROVEN] += self._asking
        allocation.rules.engine.decide(allocation.state, menu_batch.menu, first, outcomes)
        allocation.epoch.place.opened = True
        self._note_answers(menu_batch, row, end)

    def _follow_timeline(
        self, menu_batch: MenuBatch, row: int, stop: int
    ) -> Generator[Output, None, int]:
        """Act on requests and releases from `row` on, up to `stop` at most. Returns their end."""
        allocation, events = self._allocation, menu_batch.block.events
        if answer := timed.vet(allocation, menu_batch.block, row):
            yield from self._repeat(menu_batch, row, answer)
            return row + 1
        yield from self._make_ready(menu_batch, row)
        allocation.state.counts[UNPROVEN] += self._asking
        end = _follow(allocation, menu_batch, row, stop, allocation.until_summary())
        allocation.epoch.place.opened = True
        self._note_answers(menu_batch, row, end)
        if events["form"][end - 1] != RELEASE:
            yield from self._summarise_if_due(menu_batch, end)
        return end

    def _make_ready(self, menu_batch: MenuBatch, row: int) -> Iterator[Output]:
        """Have the epoch open that a vetted event belongs to."""
        allocation, event = self._allocation, menu_batch.block.events[row]
        number = allocation.epoch.place.number

        def last_summary() -> Summary:
            return self.summary("period", closed=True, at=self._stand(event, after=False))

        due = timed.make_ready(self._key, allocation, int(event["time"]), last_summary)
        if due or allocation.epoch.place.number != number:
            yield from self._emit(menu_batch, number)
        if due:
            yield due

    def _note_answers(self, menu_batch: MenuBatch, row: int, end: int) -> None:
        """The requests among `row:end` are answered. Each reports the skips since the last."""
        allocation, events = self._allocation, menu_batch.block.events[row:end]
        counters = allocation.counters
        if self._turn.late:
            self._progress.late += int(np.count_nonzero(events["form"] != RELEASE))
        has_skips = counters.unreported_skips or np.count_nonzero(events["skipped"])
        if not (has_skips or allocation.rules.engine.model.expire):
            menu_batch.answered(int(menu_batch.menu_rows[row]), events["skipped"])
            return
        answered = events["form"] != RELEASE
        so_far = events["skipped"].cumsum()
        total, reported = int(so_far[-1]), so_far[answered] + counters.unreported_skips
        counters.skipped += total
        counters.unreported_skips += total
        if len(reported):
            counters.unreported_skips -= int(reported[-1])
            reported[1:] -= reported[:-1].copy()
            menu_batch.answered(int(menu_batch.menu_rows[row]), reported)

    def _summarise_if_due(self, menu_batch: MenuBatch, end: int) -> Iterator[Output]:
        """Give the summary that is due once the requests before `end` are decided, if one is."""
        allocation, model = self._allocation, self._allocation.rules.engine.model
        full = not model.period and allocation.requests == model.horizon
        if full or allocation.requests % allocation.rules.settings.summary_every == 0:
            at = self._stand(menu_batch.block.events[end - 1])
            yield from self._emit(menu_batch)
            if full:
                yield from self.close_epoch("horizon", at)
            else:
                yield from self.report("count", at)

    def _process_one(self, menu_batch: MenuBatch, row: int) -> Generator[Output, None, int]:
        """An event that no kernel takes. Returns the next row. If it raises, nothing changed."""
        allocation = self._allocation
        one = menu_batch.block[row : row + 1]
        form, finding = one.events["form"][0], menu_batch.findings[row]
        if form == RELEASE and not allocation.rules.engine.model.expire:
            raise RequestError("bad_field", "a release needs [completions] in the config")
        if finding["fault"] != FINE:
            raise RequestError(*faults.describe(allocation.rules.engine.catalog, one, 0, finding))
        follows_time = allocation.rules.plan.follows_time
        if form == VOID:
            self._pass_over(one, invalid=True)
        elif follows_time and (answer := timed.vet(allocation, one, 0)):
            yield from self._repeat(menu_batch, row, answer)
        elif form == ORACLE:
            yield from self._ask_and_decide(menu_batch, row)
        elif form < ORACLE:
            yield from self._quote(menu_batch, row)
        else:
            checked = check_change(allocation, one.spec(0)) if form == CHANGE else None
            if follows_time:
                yield from self._make_ready(menu_batch, row)
                timed.follow(allocation, menu_batch, row, row + 1, 0)
            self._pass_over(one)
            if checked:
                return (yield from self._change(menu_batch, row, checked))
            apply_charge(allocation, one)
            if self._feed.stable_positions and one.events["id_size"][0] >= 0:
                # Whoever sent it to a topic may be waiting to see its effect.
                yield from self._emit(menu_batch)
                yield from self.report("charge", self._stand(one.events[0]))
        return row + 1

    def _change(
        self, menu_batch: MenuBatch, row: int, checked: Checked
    ) -> Generator[Output, None, int]:
        """Changes end a menu. Those that leave the clock as it is may be made together."""
        allocation, block = self._allocation, menu_batch.block
        times, rows = block.events["time"], iter(range(row + 1, len(block)))
        if allocation.rules.plan.follows_time:
            is_settled = times[row] in (NO_TIME, allocation.clock["agreed"][0])
            rows = itertools.takewhile(lambda i: is_settled and times[i] == times[row], rows)
        checked = with_additions(checked, map(block.spec, rows))
        end = row + len(checked.changes)
        for other in range(row + 1, end):
            self._pass_over(block[other : other + 1])
        yield from self._emit(menu_batch)
        apply_changes(self._key, allocation, checked)
        yield from self.report("change", self._stand(block.events[end - 1]))
        return end

    def _quote(self, menu_batch: MenuBatch, row: int) -> Iterator[Output]:
        """Answer a request on a copy of the key, as of its own time."""
        allocation, first = self._allocation, int(menu_batch.menu_rows[row])
        with timed.on_trial(
            self._key, allocation, int(menu_batch.block.events["time"][row])
        ) as twin:
            if twin.rules.plan.follows_time:
                _follow(twin, menu_batch, row, row + 1, 1, trial=True)
            else:
                outcomes = menu_batch.outcomes[first : first + 1]
                twin.rules.engine.decide(twin.state, menu_batch.menu, first, outcomes)
        elsewhere = twin.epoch.place.number != allocation.epoch.place.number
        if elsewhere:
            yield from self._emit(menu_batch)
        self._note_answers(menu_batch, row, row + 1)
        if elsewhere:
            yield from self._emit(menu_batch, twin.epoch.place.number)

    def _ask_and_decide(self, menu_batch: MenuBatch, row: int) -> Iterator[Output]:
        """The oracle is asked at the prices of the request's time, and its answers are decided."""
        allocation, request = self._allocation, menu_batch.block[row : row + 1]
        rules, state, time = allocation.rules, allocation.state, int(request.events["time"][0])
        if rules.oracle is None:
            raise RequestError("no_options", "a spec needs an [oracle] in the config")
        if rules.plan.follows_time:
            with timed.on_trial(self._key, allocation, time) as twin:
                timed.follow(twin, menu_batch, row, row + 1, 0, trial=True)
                state = timed.shown(twin, twin.epoch, int(twin.clock["now"][0]))
        price_lists = [
            dict(zip(rules.resource_names, prices.tolist(), strict=True))
            for prices in rules.engine.all_prices(state)
        ]
        listed = rules.oracle.list_options(request, price_lists)
        yield from self._emit(menu_batch)
        self._asking = True
        yield from self._decide(listed)
        self._asking = False

    def _repeat(self, menu_batch: MenuBatch, row: int, answer: Answer) -> Iterator[Decisions]:
        """Give a running job its first answer again. Nothing else happens."""
        request, counters = menu_batch.block[row : row + 1], self._allocation.counters
        yield from self._emit(menu_batch)
        self._pass_over(request)
        self._progress.late += self._turn.late
        skipped, counters.unreported_skips = counters.unreported_skips, 0
        yield Decisions(
            keys={self._key: 1},
            epoch=self._allocation.epoch.place.number,
            skipped=np.array([skipped]),
            outcomes=answer.outcome,
            labels=answer.labels,
            shares={0: answer.shares} if len(answer.shares) > 1 else {},
            resources=[None],
            repeat=True,
            **self._identify(request),
        )

    def _pass_over(self, event: Block, *, invalid: bool = False) -> None:
        """Count an event that no policy decides."""
        allocation, counters = self._allocation, self._allocation.counters
        skipped = int(event.events["skipped"][0])
        counters.skipped += skipped
        counters.unreported_skips += skipped
        if invalid:
            is_filtered = event.events["form"][0] == VOID and event.events["quote"][0]
            counters.invalid += not is_filtered
            self._turn.take_back(self._progress, event)
        else:
            allocation.epoch.place.opened = True

    def _emit(self, menu_batch: MenuBatch, epoch: int | None = None) -> Iterator[Decisions]:
        number = self._allocation.epoch.place.number if epoch is None else epoch
        return menu_batch.emit(number, self._key, self._identify)

    def _identify(self, requests: Block) -> dict[str, Any]:
        fields, counts = fields_of(requests), self._turn.counts
        count = next(iter(counts.values()))
        if count.source is not None and not self._feed.keeps_order:
            # A second run would number them differently, so each is a count of its own.
            generations = requests.events["generation"].tolist()
            origins = map(requests.position, range(len(requests)))
            fields["own_counts"] = list(zip(generations, origins, strict=True))
            fields["seqs"][:] = self._allocation.rules.settings.order.first_seq
        elif len(counts) > 1:
            named = {one: (one, counts[one].origin) for one in counts}
            fields["own_counts"] = list(map(named.get, requests.events["generation"].tolist()))
        unordered = self._progress.unordered and count.source is not None
        fields |= {"generation": count.generation, "origin": count.origin, "unordered": unordered}
        return fields | {"out_of_order": self._turn.late}


def _follow(
    allocation: AllocationState,
    menu_batch: MenuBatch,
    row: int,
    stop: int,
    allowed: int,
    *,
    trial: bool = False,
) -> int:
    """Run the timeline as far as the epoch's horizon stands, and fill in the outcomes."""
    engine, before = allocation.rules.engine, allocation.requests
    form, time = menu_batch.block.events[["form", "time"]][row].tolist()
    allowed = min(allowed, epochs.left_in_a_row(allocation, time, is_release=form == RELEASE))
    end = timed.follow(allocation, menu_batch, row, stop, allowed, trial=trial)
    if count := allocation.requests - before:
        first = int(menu_batch.menu_rows[row])
        outcomes = menu_batch.outcomes[first : first + count]
        engine.conclude(allocation.state, menu_batch.menu, first, outcomes)
        if engine.model.expire and not trial:
            menu_batch.keep_answers(allocation.jobs, row, end, outcomes)
    return end
