"""The Flex Template's parameters become the command's flags. `tests/gcp` builds its job."""

import json
import re
import zipfile
from pathlib import Path

import pytest

from deploy.dataflow.launcher import command, launch
from shadowprice import Allocator
from shadowprice.cli.main import _parse
from shadowprice.runners.options import _refuse_unknown
from tests.support import ROOT

PARAMETERS = json.loads((ROOT / "deploy/dataflow/metadata.json").read_text())["parameters"]
CONFIG = ROOT / "pipelines/speed-scaling.toml"
SCHEMA = ROOT / "schemas/request.avsc"
VALUES = {
    **dict.fromkeys(("config", "kafka_config", "schema_file"), CONFIG),
    **dict.fromkeys(("input_format", "output_format"), "avro"),
    **dict.fromkeys(("skip_checks", "verbose", "fresh"), "true"),
    "start": "latest",
    "shards": "4",
    "summaries_dir": "gs://bucket/summaries",
    "summaries_roll": "1m",
}


def parsed(scratch, *parameters):
    return _parse(list(command([f"--config={CONFIG}", *parameters], scratch)))


@pytest.mark.parametrize("parameter", PARAMETERS, ids=lambda parameter: parameter["name"])
def test_a_parameter_is_taken_and_changes_something(parameter, tmp_path):
    name = parameter["name"]
    jar = tmp_path / "login.jar"
    zipfile.ZipFile(jar, "w").close()
    value = str((VALUES | {"kafka_jar": jar}).get(name, "other"))
    assert all(re.search(regex, value) for regex in parameter.get("regexes", []))
    args = parsed(tmp_path, f"--{name}={value}")
    _refuse_unknown(args.beam_flags, strict=True)
    field = name if name in args else "beam_flags"
    assert getattr(args, field) != getattr(parsed(tmp_path), field)


def test_every_flag_of_the_command_is_a_parameter(tmp_path):
    names = {parameter["name"] for parameter in PARAMETERS}
    # Dataflow itself gives `--update`.
    others = {"command", "beam_flags", "detach", "update", "state_dir"}
    assert vars(parsed(tmp_path)).keys() - names == others
    assert parsed(tmp_path, "--update").update


def test_the_manual_gives_the_required_parameters_and_no_unknown_one():
    lists = re.findall(r"--parameters (\S+)", (ROOT / "docs/go-live.md").read_text())
    given = set(re.findall(r"(\w+)=", ",".join(lists)))
    required = {parameter["name"] for parameter in PARAMETERS if not parameter.get("isOptional")}
    assert required <= given <= {parameter["name"] for parameter in PARAMETERS}


def test_lists_are_split_files_are_fetched_and_blanks_are_left_out(tmp_path):
    args = parsed(
        tmp_path,
        *(f"--schema_file={SCHEMA};7={SCHEMA}", "--initial_state=a;b"),
        *("--skip_checks=false", "--requests_topic="),
    )
    plain, framed = args.schema_file
    for copy in (Path(plain), Path(framed.removeprefix("7="))):
        assert copy.is_relative_to(tmp_path)
        assert copy.read_bytes() == SCHEMA.read_bytes()
    assert (args.initial_state, args.requests_topic) == (["a", "b"], "requests")
    assert (args.skip_checks, args.detach) == (False, True)


def test_a_list_of_machines_is_fetched_with_its_config(tmp_path):
    (tmp_path / "nodes.csv").write_text("name,cpu\nbig,8\n")
    (tmp_path / "config.toml").write_text(
        'problem = "balance"\nhorizon = 9\ncost = { kind = "norm", p = 2 }\n'
        'machine_list = { file = "nodes.csv", name = "name", capacity.cpu = "cpu" }\n'
    )
    copy = parsed(tmp_path, f"--config={tmp_path}/config.toml").config
    (tmp_path / "nodes.csv").unlink()
    assert Allocator(copy).decide({"demand": {"cpu": 1}}).option == "big"


@pytest.mark.parametrize(
    ("parameter", "message"),
    [
        ("--config=none.toml", "none.toml: cannot be read"),
        ("--skip_checks=yes", "skip_checks is true or false"),
    ],
)
def test_a_bad_parameter_is_one_line(parameter, message, capsys):
    assert launch([parameter]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
