import io
import re

import pytest
from rich.cells import cell_len
from rich.console import Console

from shadowprice.monitor.display import piped
from shadowprice.monitor.display.figures import chart, short
from shadowprice.monitor.display.view import picture
from tests.monitor.outputs import (
    HOSTILE,
    decision,
    feed,
    new_tally,
    of_everything,
    rejected,
    summary,
)


def draw(tally, width, height):
    console = Console(file=io.StringIO(), width=width, color_system=None)
    console.print(picture(tally, 1.0, width, height))
    return console.file.getvalue().splitlines()


def keyed(keys, resources):
    load = {f"r{i}": float(i) for i in range(resources)}
    own = [
        summary(f"key-{i}", load=load, prices=load, buffered=int(i == 1234)) for i in range(keys)
    ]
    return feed(new_tally(), summaries=own)


@pytest.fixture(scope="module")
def tallies():
    extreme = [summary(objective=sign * 1e308, next_seq=2 + sign, load={}) for sign in (-1, 1)]
    odd = feed(new_tally(), summaries=extreme, decisions=[decision("bare")])
    return [new_tally(), keyed(2, 3), keyed(1, 10_000), keyed(5000, 3), of_everything(), odd]


@pytest.mark.parametrize("size", [(20, 10), (50, 17), (80, 24), (132, 43), (200, 90)])
def test_the_picture_fits_and_has_no_control_character(tallies, size):
    for tally in tallies:
        lines = draw(tally, *size)
        assert max(map(cell_len, lines)) <= size[0]
        assert len(lines) <= size[1]
        assert all(line.isprintable() for line in lines)


def test_what_matters_most_is_shown_and_the_rest_is_counted(tallies):
    lines = draw(tallies[3], 80, 24)
    assert lines[5].startswith("key-1234 ")
    assert lines[-1].startswith("and 4,982 more")
    assert re.search(r"r9999 +━+ +9,999 +9,999", "\n".join(draw(tallies[2], 80, 24)))


def test_markup_is_shown_as_written():
    text = "\n".join(draw(of_everything(), 200, 90))
    assert all(part in text for part in ("[bold red]x[/]", ":smile:", r"\x1b[2J", "gap 25%"))


def test_plain_lines_cannot_be_broken_by_a_name():
    lines = list(piped.lines(of_everything(), 1.0))
    assert all(line.isascii() and line.isprintable() for line in lines)
    assert sum(line.startswith("key ") and "gap=0.25" in line for line in lines) == len(HOSTILE)


def test_a_later_report_has_only_the_keys_with_news():
    tally = feed(feed(new_tally(), 1, decisions=[decision("old")]), 3, decisions=[decision("new")])
    assert [line.split()[1] for line in piped.lines(tally, 4, since=2)] == ["keys=2", 'key="new"']


def test_figures_are_short():
    numbers = [None, 0, 0.5, 9999.6, 1234567, -2e-9, 1e300]
    assert list(map(short, numbers)) == ["-", "0", "0.5", "10,000", "1.235M", "-2e-09", "1e+300"]
    assert chart([9, 0, 1, 2], 3, 2) == [" ▁█", "▁██"]


def test_keys_in_trouble_come_first_and_are_marked():
    tally = feed(new_tally(), decisions=[decision("busy", seq) for seq in range(99)])
    feed(tally, decisions=[decision("loose", origin="t/0:1", unordered=True), decision("reborn")])
    feed(tally, 2, rejected=[rejected(seq, key="reborn", seq=seq) for seq in range(10)])
    rows = [line.split() for line in draw(tally, 80, 24)[5:7]]
    assert [(row[0], row[-1]) for row in rows] == [("loose", "unordered"), ("reborn", "restarted")]
    assert sum("unordered=true" in line for line in piped.lines(tally, 1.0)) == 1
