"""Builds both Flink images with buildah, on stand-ins for their two bases. It must run as root.

The stand-ins are Debian from debootstrap, and Beam's `boot` from its Go module, so no registry of
images is needed.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from deploy.local.stack import local_stack
from shadowprice.runners.java import cached_folder, run_tool

TARGETS = ("worker", "submit")
_ROOT = Path(__file__).parents[2]
_BOOT = "github.com/apache/beam/sdks/v2/python/container@v2.78.0"
_PACKAGES = "ca-certificates,python3-pip,python-is-python3"
# What a machine behind a proxy of its own needs in order to reach packages.
_LOCAL_SETTINGS = ("/usr/local/share/ca-certificates", "/etc/pip.conf")
_PYTHON = """\
FROM scratch
COPY root/ /
RUN update-ca-certificates && rm /usr/lib/python3*/EXTERNALLY-MANAGED
ENV PATH=/usr/local/bin:/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin LANG=C.UTF-8
"""
_BEAM = "FROM scratch\nCOPY container /opt/apache/beam/boot\n"


def buildah(store: Path) -> list[str]:
    """The command, for the images in this folder. It needs no daemon and no overlay mounts."""
    places = [f"--root={store.absolute()}/root", f"--runroot={store.absolute()}/run"]
    return ["buildah", "--storage-driver=vfs", *places]


def build(store: Path) -> None:
    """The images are named `shadowprice-worker` and `shadowprice-submit`."""

    def bud(name: str, context: Path, recipe: Path, *more: str) -> None:
        flags = ["--isolation=chroot", "--pull-never", f"--tag={name}", f"--file={recipe}", *more]
        subprocess.run([*buildah(store), "bud", *flags, context], check=True)

    for name, context, text in (
        ("docker.io/library/python:3.11-slim-bookworm", _debian(), _PYTHON),
        ("docker.io/apache/beam_python3.11_sdk:2.78.0", _boot(), _BEAM),
    ):
        with tempfile.NamedTemporaryFile("w") as recipe:
            print(text, file=recipe, flush=True)
            bud(name, context, Path(recipe.name))
    dockerfile = _ROOT / "deploy/flink/Dockerfile"
    for target in TARGETS:
        bud(f"shadowprice-{target}", _ROOT, dockerfile, f"--target={target}", "--layers")


def _debian() -> Path:
    def fill(folder: Path) -> None:
        flags = ["--variant=minbase", f"--include={_PACKAGES}"]
        run_tool("install Debian", ["debootstrap", *flags, "bookworm", "root"], folder)
        present = [path for path in _LOCAL_SETTINGS if Path(path).exists()]
        run_tool("copy settings", ["cp", "--recursive", "--parents", *present, "root"], folder)

    return cached_folder("debian", _PACKAGES, fill)


def _boot() -> Path:
    def fill(folder: Path) -> None:
        settings = {"GOBIN": str(folder), "CGO_ENABLED": "0"}
        run_tool("build Beam's boot", ["go", "install", _BOOT], folder, settings)

    return cached_folder("boot", _BOOT, fill)


if __name__ == "__main__":
    build(Path(sys.argv[1]))
    # The images are tried with no network, so Kafka's and Flink's jars are fetched now.
    with tempfile.TemporaryDirectory() as scratch, local_stack(Path(scratch)):
        pass
