import ast
import contextlib
import graphlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import shadowprice
from shadowprice import Allocator, RequestError, load_config
from tests.support.drive import replay
from tests.support.models import fields, random_requests


def loaded_after(code):
    report = "; import sys; print('loaded', *{'apache_beam', 'numba'} & set(sys.modules))"
    ran = subprocess.run([sys.executable, "-c", code + report], capture_output=True, check=True)
    return ran.stdout.decode().splitlines()[-1].split()[1:]


def test_the_library_does_not_import_beam_and_the_command_starts_without_numba():
    assert loaded_after("from shadowprice import *") == ["numba"]
    assert loaded_after("from shadowprice.cli.main import _parse; _parse(['simulate'])") == []


def import_graph(package):
    """By module, the package's modules that it imports: in a function or for types only, too."""
    paths = {}
    for path in package.rglob("*.py"):
        parts = path.relative_to(package.parent).with_suffix("").parts
        paths[".".join(parts).removesuffix(".__init__")] = path
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                graph[module].update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                for alias in node.names:
                    submodule = f"{node.module}.{alias.name}"
                    graph[module].add(submodule if submodule in paths else node.module)
    return {module: imported & paths.keys() for module, imported in graph.items()}


def test_no_modules_import_each_other():
    graph = import_graph(Path(shadowprice.__file__).parent)
    assert "shadowprice.records.block" in graph["shadowprice.records.block_to_json"]
    graphlib.TopologicalSorter(graph).prepare()


def test_a_hidden_import_cycle_is_found(tmp_path):
    package = tmp_path / "top"
    package.mkdir()
    (package / "a.py").write_text("def late():\n    from top import b")
    (package / "b.py").write_text("if TYPE_CHECKING:\n    from top.a import late")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(import_graph(package)).prepare()


def test_the_public_names_are_deliberate():
    assert shadowprice.__all__ == [
        *("Allocator", "Config", "ConfigError", "Decision", "GuaranteeWarning", "RequestError"),
        *("ShadowpriceError", "StateError", "Summary", "load_config"),
    ]


def test_the_library_carries_on_from_a_snapshot():
    config, requests = load_config(fields()), random_requests(0, 100)
    first = Allocator(config, "k")
    decisions = [first.decide(request) for request in requests[:60]]
    assert (first.summary().requests, first.summary().closed) == (60, True)
    second = Allocator(config, "k", state=first.snapshot())
    decisions += [second.decide(request) for request in requests[60:]]
    assert decisions == replay(fields(), requests).decisions


@pytest.mark.parametrize(
    ("load", "reason"),
    [({"a": -1}, "negative_load"), ({"z": 1}, "unknown_resource"), ({"a": np.nan}, "bad_number")],
)
def test_the_library_raises_on_a_bad_request_and_goes_on(load, reason):
    allocator = Allocator(load_config(fields()))
    with pytest.raises(RequestError) as raised:
        allocator.decide({"load": load})
    assert raised.value.reason == reason
    assert allocator.decide({"load": {"a": np.float32(0.5)}}).seq == 1


def test_kernels_run_with_nowhere_to_cache_them(tmp_path):
    """Even root cannot make a folder inside a file."""
    blocked = tmp_path / "file"
    blocked.touch()
    code = f"""
import tempfile
tempfile.tempdir = {str(blocked)!r}
import numpy
from shadowprice.core import kernel_cache
from shadowprice.records import block
assert kernel_cache.folder() is None
print(block._measure(numpy.ones(1, block.EVENT), numpy.zeros(2, block.OFFER)))
"""
    env = os.environ | {"SHADOWPRICE_CACHE": str(blocked)}
    ran = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, check=True)
    assert ran.stdout == b"(0, 0, 4)\n"


def test_the_shortcut_and_the_ledger_can_take_turns():
    """New names, odd spellings and bad requests come among plain ones, over several epochs."""
    requests = random_requests(3, 2500)
    for i, request in enumerate(requests):
        request["options"][0]["id"] = f"unique-{i}-{'x' * 80}"
        if i % 97 == 0:
            request["options"][0]["load"] = {"a": "0.5" if i % 2 else -1}
    config = fields(horizon=700)
    allocator, decisions = Allocator(load_config(config), "k"), []
    for i, request in enumerate(requests):
        with contextlib.suppress(RequestError):
            decisions.append(allocator.decide(request))
        if i == 1000:
            allocator = Allocator(load_config(config), "k", state=allocator.snapshot())
    expected = replay(config, requests)
    assert decisions == expected.decisions
    assert allocator.summary().bound == expected.summaries[-1].bound
