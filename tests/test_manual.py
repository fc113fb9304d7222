"""The pages of the config and of the commands are whole, and the recipes and the sums are right."""

import argparse
import json
import re
import tomllib
from pathlib import Path
from unittest import mock

import pytest

from shadowprice import Allocator, load_config
from shadowprice.cli.main import _COMMANDS
from shadowprice.config.table import Table
from tests.support import ROOT
from tests.test_docs import PAGES, beam_flags, commands

pytestmark = pytest.mark.filterwarnings("ignore::shadowprice.GuaranteeWarning")


def sections(page):
    parts = re.split(r"^## (.*)\n", (ROOT / "docs" / page).read_text(), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def first_cells(text, heading):
    """What is in backticks in the first column of each table that has this heading."""
    tables = re.findall(rf"^\| {heading} \|.*\n((?:\|.*\n)+)", text, re.M)
    cells = (row.split("|")[1] for table in tables for row in table.splitlines())
    return {word for cell in cells for word in re.findall("`(.*?)`", cell)}


def flags_of(command):
    parser = argparse.ArgumentParser(add_help=False)
    _COMMANDS[command].add_arguments(parser)
    return set(parser._option_string_actions)


@pytest.mark.parametrize("command", _COMMANDS)
def test_a_command_has_the_flags_that_its_section_lists(command):
    page = sections("commands.md")
    own, shared = (first_cells(page[name], "Flag") for name in (command, "Shared flags"))
    assert (flags_of(command) - own - shared, own - flags_of(command) - beam_flags()) == (
        set(),
        set(),
    )
    assert shared <= {"--verbose"}.union(*map(flags_of, _COMMANDS))


def test_the_config_has_the_fields_that_its_page_lists(tmp_path):
    known, check = set(), Table.__init__

    def note(table, raw, path, fields=None):
        known.update(fields or ())
        check(table, raw, path, fields)

    (tmp_path / "list.csv").write_text("name,size\nx,1\n")
    listed = {"file": str(tmp_path / "list.csv"), "name": "name", "capacity": {"cpu": "size"}}
    texts = (
        code for page in PAGES for code in re.findall(r"```toml\n(.*?)```", page.read_text(), re.S)
    )
    configs = [*map(tomllib.loads, texts), *ROOT.glob("pipelines/*.toml")]
    with mock.patch.object(Table, "__init__", note):
        for config in (*configs, configs[0] | {"machine_list": listed}):
            load_config(config)
    page = (ROOT / "docs/config.md").read_text()
    quoted = " ".join(re.findall("`([^`]+)`", re.sub(r"```.*?```", "", page, flags=re.S)))
    assert known > {"per", "days_before", "keep", "max_wait", "on_expire", "labels", "encoding"}
    assert known - set(re.findall(r"\w+", quoted)) == set()
    assert {name.rpartition(".")[2] for name in first_cells(page, "Field")} - known == set()


@pytest.mark.parametrize(
    ("recipe", "folder"),
    [("Pace a budget", "paced"), ("Place jobs", "placed"), ("Take bookings", "booked")],
)
def test_a_recipe_runs(cli, recipe, folder):
    """That of the gateway needs a broker, and is in `live/test_serve.py`."""
    Path("pipelines").symlink_to(ROOT / "pipelines")
    steps = commands(sections("recipes.md")[recipe])
    ran = [cli(*words) for words in steps]
    assert [one.status for one in ran] == [0] * len(steps)
    assert not re.search("No verdict|rejected;", "".join(one.out + one.err for one in ran))
    result = json.loads(Path(folder, "result.json").read_text())
    assert 0 < result["declined"] < result["decided"]
    assert all("Which limit to raise" in page.read_text() for page in Path().glob("*.html"))


def test_the_five_bids_are_worked_rightly():
    page = (ROOT / "docs/prices.md").read_text()
    allocator = Allocator(tomllib.loads(re.search(r"```toml\n(.*?)```", page, re.S)[1]))
    rows = [row.split("|")[2:-1] for row in re.findall(r"^\| \d .*", page, re.M)]
    assert len(rows) == 5
    for value, load, before, _, fraction, price, reason in rows:
        assert allocator.summary().load["gpu"] == pytest.approx(float(before))
        decision = allocator.decide({"value": float(value), "load": {"gpu": float(load)}})
        assert (decision.fraction, decision.price) == pytest.approx((float(fraction), float(price)))
        assert (decision.reason or "") == reason.strip(" `")
    assert (allocator.summary().objective, allocator.summary().bound) == pytest.approx((25, 54))
