"""The manual's examples run, and the flags, files and links that it names exist."""

import argparse
import functools
import re
import shlex
import tomllib
from pathlib import Path

import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from shadowprice import Allocator, load_config
from shadowprice.cli.main import _COMMANDS, _parse
from shadowprice.formats.request import parse
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Flags of Beam's Flink runner that only its Java side defines.
JAVA_FLAGS = {
    "--auto_watermark_interval",
    "--checkpoint_timeout_millis",
    "--checkpointing_interval",
    "--disable_metrics",
    "--finish_bundle_before_checkpointing",
    "--max_bundle_size",
    "--max_bundle_time_mills",
    "--savepoint_path",
}
# Of Docker, gcloud and a benchmark.
OTHER_FLAGS = {"--target", "--parameters", "--traffic"}
# Files that the manual names, and that a run writes.
WRITTEN_FILES = {"result.json"}


def examples(language):
    return [
        pytest.param(code, id=f"{page.name}-{i}")
        for page in PAGES
        for i, code in enumerate(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S))
    ]


@pytest.mark.parametrize("code", examples("python"))
def test_a_python_example_runs(code, monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    exec(code, names)
    assert names.keys() > {"__builtins__"}


def install_plugin(field, folder):
    """The manual's config line for `field`, with its example saved as the module that it names."""
    text = (ROOT / "docs/python.md").read_text()
    line, code = re.search(rf"`({field} = {{.*?}})`.*?```python\n(.*?)```", text, re.S).groups()
    setting = tomllib.loads(line)
    module = setting[field]["object"].partition(":")[0]
    (folder / f"{module}.py").write_text(code)
    return setting


@pytest.mark.filterwarnings("ignore::shadowprice.GuaranteeWarning")
def test_the_custom_cost_prices_and_scores_requests(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    config = {"problem": "balance", "horizon": 100, "resources": {"a": 1, "b": 1}}
    allocator = Allocator(load_config(config | install_plugin("cost", tmp_path), policy="greedy"))
    request = {"options": [{"id": "a", "load": {"a": 1}}, {"id": "b", "load": {"b": 0.75}}]}
    assert [allocator.decide(request).option for _ in range(2)] == ["b", "a"]
    summary = allocator.summary()
    assert summary.cost == pytest.approx(1**2 + 0.75**2 + 0.5 * 1.75**2)
    assert summary.prices == pytest.approx({"a": 2 + 1.75, "b": 1.5 + 1.75})


@pytest.mark.parametrize("policy", ["ssftrl", "adaptive"])
def test_the_oracle_places_replicas_on_the_cheapest_resources(policy, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    config = {"problem": "balance", "horizon": 100, "cost": {"kind": "power", "p": 2}}
    config |= {"resources": dict.fromkeys("abcd", 1)} | install_plugin("oracle", tmp_path)
    allocator = Allocator(load_config(config, policy=policy))
    request = {"spec": {"replicas": 2, "size": 0.5}}
    assert [allocator.decide(request).option for _ in range(2)] == ["a+b", "c+d"]
    assert allocator.summary().load == dict.fromkeys("abcd", 0.5)


@pytest.mark.filterwarnings("ignore::shadowprice.GuaranteeWarning")
@pytest.mark.parametrize("code", examples("toml"))
def test_a_config_example_is_valid(code):
    assert load_config(tomllib.loads(code)).default


@pytest.mark.parametrize("code", examples("json"))
def test_a_request_example_is_valid(code):
    assert all(parse(line.encode()).key for line in code.splitlines())


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def commands(text):
    blocks = "".join(re.findall(r"```sh\n(.*?)```", text, re.S)).replace("\\\n", " ")
    lines = (shlex.split(line.split(" | ")[0], comments=True) for line in blocks.splitlines())
    return [words[1:] for words in lines if words[:1] == ["shadowprice"]]


@functools.cache
def beam_flags():
    return {f"--{name}" for name in PipelineOptions([]).get_all_options()} | JAVA_FLAGS


@functools.cache
def our_flags():
    parser = argparse.ArgumentParser(conflict_handler="resolve")
    for command in _COMMANDS.values():
        command.add_arguments(parser)
    return {*parser._option_string_actions, "--verbose"}


def unknown_flags(words):
    """Those of a command's words that neither it nor Beam takes."""
    passed_on = _parse(words).beam_flags
    flags = [word.partition("=")[0] for word in passed_on if word.startswith("-")]
    return [flag for flag in flags if flag not in beam_flags()]


@pytest.mark.parametrize(
    "words", [words for page in PAGES for words in commands(page.read_text())], ids=" ".join
)
def test_a_command_in_the_manual_has_only_flags_that_exist(words):
    assert unknown_flags(words) == []


def test_the_check_of_flags_finds_misspellings():
    command = "replay log --config c --output o --overwrite --runner=Flink --savepoint_path p"
    wrong = "--overwrit --polcy greedy --paralelism=2"
    assert unknown_flags(command.split()) == []
    assert unknown_flags(f"{command} {wrong}".split()) == ["--overwrit", "--polcy", "--paralelism"]


def words_in_backticks(text):
    prose = re.sub(r"```.*?```", "", text, flags=re.S)
    return [word for span in re.findall(r"`([^`]+)`", prose) for word in span.split()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_flag_in_the_text_exists(page):
    text = page.read_text()
    usages = re.findall(r"^```\n(shadowprice .*)", text, re.M)
    named = re.findall(r"(?<![\w-])--[\w-]+", " ".join([*words_in_backticks(text), *usages]))
    assert set(named) - our_flags() - beam_flags() - OTHER_FLAGS == set()


@functools.cache
def repository_paths():
    folders = (".ci", "benchmarks", "deploy", "docs", "pipelines", "src", "tests")
    paths = [*ROOT.iterdir(), *(path for name in folders for path in (ROOT / name).rglob("*"))]
    return [path.relative_to(ROOT) for path in paths]


def missing_paths(text):
    """The paths in backticks that the repository lacks. Leading folders may be left out."""
    folders = {path.name for path in [*ROOT.iterdir(), *(ROOT / "src/shadowprice").iterdir()]}
    missing = []
    for word in words_in_backticks(text):
        if not re.fullmatch(r"\.?\w[\w./-]*", word) or word in WRITTEN_FILES:
            continue
        is_file = re.search(r"\.(avsc|css|html|java|json|md|py|toml|txt|ya?ml)$", word)
        is_in_folder = "/" in word and (word.endswith("/") or word.split("/")[0] in folders)
        if (is_file or is_in_folder) and not any(path.match(word) for path in repository_paths()):
            missing.append(word)
    return missing


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_path_in_the_text_exists(page):
    assert missing_paths(page.read_text()) == []


def test_the_check_of_paths_finds_those_that_are_gone():
    present = "`core/policies/`, `ssftrl.py`, `pytest tests/test_docs.py`, `topic/partition`"
    gone = "`beam/ssftrl.py`, `offline/`, `pytest tests/offline`"
    assert missing_paths(f"{present}; {gone}") == ["beam/ssftrl.py", "offline/", "tests/offline"]


def test_the_readme_lists_every_page():
    linked = re.findall(r"\]\((docs/[^)#]*)\)", PAGES[0].read_text().partition("## Manual")[2])
    assert sorted(ROOT / path for path in linked) == PAGES[1:]


def test_the_readmes_first_decision_is_what_it_says(capsys):
    code = examples("python")[0].values[0]
    exec(code, {})
    assert capsys.readouterr().out == code.rpartition("# ")[2]


def test_the_commands_of_the_readme_run(cli):
    rows = (f"{1 + i % 7},{4 + i % 5 * 8}\n" for i in range(300))
    Path("jobs.csv").write_text("cpu,memory\n" + "".join(rows))
    offline = [words for words in commands(PAGES[0].read_text()) if "--kafka" not in words]
    assert [cli(*words).status for words in offline] == [0] * len(offline)
    assert Path("report.html").exists()
    assert Path("out/result.json").exists()
