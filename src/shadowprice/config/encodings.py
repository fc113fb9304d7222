"""Turns the bytes of a config or a log into text."""

import codecs
import re
from collections.abc import Iterable, Iterator
from typing import Any

import webencodings

# What stands for bytes that are no text. It spoils only the field that holds it.
UNDECODED = re.compile("[\ud800-\udfff]")
_AS_STRAY = "shadowprice.stray"


def _as_undecoded(error: Any) -> tuple[str | bytes, int]:
    """A UTF-8 file's own bytes are kept. Those of another might pass for UTF-8."""
    if error.encoding == "utf-8":
        return codecs.lookup_error("surrogateescape")(error)
    return "\udcff", error.end


codecs.register_error(_AS_STRAY, _as_undecoded)


def decode(chunks: Iterable[bytes], encoding: str | None) -> Iterator[str]:
    """By the byte-order mark if there is one, and else in this encoding, or else in UTF-8."""
    name = encoding or "utf-8"
    named = webencodings.Encoding(name, codecs.lookup(name))
    texts: Iterator[str] = webencodings.iter_decode(chunks, named, _AS_STRAY)[0]
    return texts
