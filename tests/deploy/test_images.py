"""The Dockerfiles agree with the package. `test_built_images.py` builds and runs them."""

import re
import tomllib
from importlib import metadata

import pytest

from shadowprice.runners import java
from tests.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


@pytest.fixture(params=["flink", "dataflow"])
def dockerfile(request):
    return (ROOT / "deploy" / request.param / "Dockerfile").read_text()


def test_versions_are_the_pinned_ones(dockerfile):
    python = PROJECT["requires-python"].removeprefix(">=")
    [beam] = re.findall(r"^apache-beam==(\S+)", (ROOT / "constraints.txt").read_text(), re.M)
    assert beam == metadata.version("apache-beam")
    assert f"FROM apache/beam_python{python}_sdk:{beam} " in dockerfile
    assert f"FROM python:{python}-" in dockerfile
    assert f"openjdk-{java.MINIMUM_JAVA}-jdk" in dockerfile


def test_what_is_copied_and_installed_exists(dockerfile):
    sources = " ".join(re.findall(r"^COPY ([^-].*) \S+$", dockerfile, re.M)).split()
    assert {"pyproject.toml", PROJECT["readme"], "src"} <= set(sources)
    assert [source for source in sources if not (ROOT / source).exists()] == []
    [extras] = re.findall(r"/source\[(.*?)\]", dockerfile)
    assert set(extras.split(",")) <= PROJECT["optional-dependencies"].keys()


def test_every_image_has_its_kernels_compiled(dockerfile):
    stages = dockerfile.split("\nFROM ")
    [base] = [stage for stage in stages if "pip install" in stage]
    assert re.search(r"ENV SHADOWPRICE_CACHE=.*\nRUN shadowprice warm\b", base)
    name = base.split()[2]
    assert all(stage.startswith(f"{name} ") for stage in stages[stages.index(base) + 1 :])


def test_the_manifests_name_this_release():
    manifests = "".join(path.read_text() for path in ROOT.glob("deploy/flink/*.yaml"))
    assert re.findall(r"image: YOUR_REGISTRY/.*:(.*)", manifests) == [PROJECT["version"]] * 2
