import pytest

from shadowprice.monitor.display import piped
from shadowprice.monitor.lag import Arrivals, Lag, UnknownLag
from shadowprice.monitor.prometheus import Metrics
from tests.monitor.outputs import new_tally, scrape
from tests.monitor.test_view import draw


@pytest.mark.parametrize("rate", [1, 100_000])
def test_a_healthy_job_trails_by_a_checkpoint_at_any_rate(rate):
    arrivals, ages = Arrivals(), []
    for now in range(0, 600, 2):
        arrivals.note_end(rate * now, now)
        ages.append(arrivals.age(rate * (now - now % 10), now))
    assert (min(ages), max(ages)) == (0, 6)


def test_a_request_after_a_long_silence_is_young():
    arrivals = Arrivals()
    arrivals.note_end(5, 0)
    assert arrivals.age(5, 9000) == 0
    arrivals.note_end(6, 9002)
    assert arrivals.age(5, 9003) == 1


def test_a_day_of_lag_is_measured_closely_in_little_memory():
    arrivals, day = Arrivals(), 86_400
    for now in range(0, day, 2):
        arrivals.note_end(now + 1, now)
    assert len(arrivals._sightings) <= 256
    assert arrivals.age(0, day) == day
    for offset in range(0, day, 1000):
        assert 0 <= day - offset - arrivals.age(offset, day) < day / 50


def test_a_topic_that_is_made_anew_starts_young():
    arrivals = Arrivals()
    arrivals.note_end(1000, 0)
    arrivals.note_end(3, 500)
    assert arrivals.age(0, 501) == 1


@pytest.mark.parametrize(
    ("lag", "title", "fields", "metrics"),
    [
        (
            Lag(5400, 9.2),
            "input lag 5,400 (9 s)",
            " input_lag=5400 input_lag_seconds=9.2 ",
            {"known": 1, "records": 5400, "seconds": 9.2},
        ),
        (UnknownLag("why"), "input lag unknown", ' input_lag_unknown="why" ', {"known": 0}),
    ],
)
def test_lag_is_shown_everywhere_and_an_unknown_one_is_not_zero(lag, title, fields, metrics):
    tally = new_tally()
    tally.status.input_lag = lag
    assert title in draw(tally, 80, 24)[0]
    assert f" lag=0{fields}rate=" in next(piped.lines(tally, 1.0))
    found = scrape(Metrics(tally)).items()
    assert {n.rpartition("_")[2]: s[()] for n, s in found if "input_lag" in n} == metrics
