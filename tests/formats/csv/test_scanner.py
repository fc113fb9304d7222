"""The CSV scanner gives what the row mapper gives, whatever the rows hold."""

import random

import pytest

from shadowprice.formats import chunks
from tests.support.scanning import MAPPINGS, ODD_TEXTS, config_for, read, scanned_alike

HEADER = ["site", "n", "job", "at", "until", "x", "y", "bid", "note", "rare"]


def table(rng, delimiter, mark):
    header = delimiter.join(HEADER)
    lines = ["A title", header]
    for n in range(1200):
        sizes = [str(round(rng.random(), rng.choice([1, 2, 16]))).replace(".", mark) for _ in "xyb"]
        at, until = (f"2026-03-01T{hour:02}:{n % 60:02}:00.25" for hour in (9, 11))
        row = [
            rng.choice("ab"),
            str(n),
            f"j{n}",
            at,
            until,
            *sizes,
            rng.choice(["", '"a ""b"""']),
            "",
        ]
        if n > 50 and rng.random() < 0.4:
            odd = rng.choice(ODD_TEXTS)
            # A stray quote sends the next lines the slow way, so it must be rare.
            if ("\n" not in odd and odd.count('"') % 2 == 0) or rng.random() < 0.15:
                row[rng.randrange(len(row))] = odd
        lines.append(delimiter.join(row))
        if n > 50 and rng.random() < 0.05:
            blanks = ["", " ", delimiter * 9, '""' + delimiter * 9, " # a remark", "# " + lines[-1]]
            wrong = [header, "\ufeff" + header, lines[-1] + delimiter, delimiter.join(row[1:])]
            lines.append(rng.choice(blanks + wrong))
    lines += [delimiter.join(["Total", *row[1:]]), "", ""]
    return "\n".join(lines).encode()


@pytest.mark.parametrize("mapping", MAPPINGS)
@pytest.mark.parametrize(
    ("delimiter", "mark", "settings"),
    [
        (",", ".", {}),
        (";", ",", {"comment": "#", "time_zone": "Europe/Berlin", "decimal": ","}),
        ("\t", ".", {"epoch_unit": "s", "decimal": "."}),
    ],
)
def test_scanned_rows_are_those_of_the_mapper(mapping, delimiter, mark, settings, monkeypatch):
    config = config_for(MAPPINGS[mapping], settings)
    data = table(random.Random(mapping + delimiter), delimiter, mark)
    monkeypatch.setattr(chunks, "CHUNK", 1 << 16)
    partition = {"region": "eu", "day": "3"}
    assert scanned_alike(config, data, monkeypatch, "log.csv", partition) > 400
    batches, _ = read(config, data, "log.csv", partition)
    assert batches[-1].texts[-1].reason == "total_row"


def test_a_run_that_is_not_utf8_is_left_to_the_mapper():
    config = config_for({"key": "site", "load": {"a": "x"}}, {})
    rows = b"site,x\n" + b"eu,1\n" * 3000
    assert read(config, rows)[0][0].scanned
    [batch], _ = read(config, rows + b"\xff,1\n" + b"eu,1\n")
    assert not batch.scanned
    assert batch.texts[-2].reason == "bad_encoding"
