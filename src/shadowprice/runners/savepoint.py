"""Reads the Python state in a Flink savepoint or checkpoint, with Flink's own classes."""

import os
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from apache_beam.coders import BytesCoder
from apache_beam.coders.coder_impl import create_InputStream

from shadowprice.errors import ShadowpriceError
from shadowprice.runners import java, java_build


def local_savepoint(place: str) -> Path | None:
    """The folder of a savepoint or checkpoint, if it is one and lies on this machine."""
    path = Path(url2pathname(urlsplit(place).path) if place.startswith("file:") else place)
    return path if (path / "_metadata").is_file() else None


def read_savepoint(folder: Path, names: Sequence[str]) -> dict[str, dict[str, list[bytes]]]:
    """By Beam's key and then by these names, the values of each state."""
    found: dict[str, dict[str, list[bytes]]] = defaultdict(lambda: {name: [] for name in names})
    with tempfile.TemporaryDirectory() as scratch:
        printed, copy = Path(scratch, "state"), Path(scratch, "copy")
        try:
            # A running job would remove its checkpoint before Java has started.
            shutil.copytree(folder, copy)
        except OSError as error:
            raise ShadowpriceError(f"could not read {folder}: {error}") from None
        classpath = os.pathsep.join(map(str, java_build.beam_classpath()))
        tool: list[str | Path] = [java.find_java(), "-cp", classpath, "shadowprice.job.PrintState"]
        java.run_tool(f"read {folder}", [*tool, copy, printed, *names], Path(scratch))
        with printed.open("rb") as file:
            fields = (file.read(int.from_bytes(size)) for size in iter(lambda: file.read(4), b""))
            for name, key, values in zip(fields, fields, fields, strict=True):
                stream, coder = create_InputStream(values), BytesCoder().get_impl()
                while stream.size():
                    found[key.decode()][name.decode()].append(
                        coder.decode_from_stream(stream, True)
                    )
    return found
