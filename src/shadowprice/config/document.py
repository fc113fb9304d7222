"""Reads the config file as TOML, however an editor saved it, and explains the usual mistakes."""

import re
import tomllib
from pathlib import Path
from typing import Any

from shadowprice.config.encodings import UNDECODED, decode
from shadowprice.config.input import read_input
from shadowprice.config.table import Table
from shadowprice.errors import ConfigError

# What a line that is not TOML may hold, and what to say of it.
_MISTAKES = {
    "[\u2018-\u201f«»]": 'it has curly quotes; type straight ones, as in "text"',
    r"=\s*[-+]?[0-9.]+,[0-9]": "a number takes a decimal point and no commas, as in 1234.5",
    "[\u00a0\u202f\u200b\ufeff]": "it has a no-break or hidden space; type a plain one",
    UNDECODED.pattern: "it is not UTF-8, and may have curly quotes; save the file as UTF-8",
    "[\u2013\u2014\u2212]": "it has a long dash; type a plain -",
    r"=\s*(True|False|TRUE|FALSE)\b": "true and false are in lower case",
    r'"[^"]*\\[^"\\]': "a backslash needs single quotes, as in 'C:\\logs'",
    r"^[^=]*=\s*[^\W\d][\w-]*\s*$": 'text goes in quotes, as in "text"',
}


def read_document(path: Path) -> tuple[dict[str, Any], str]:
    """The file's tables, and its text."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot read the config: {error.strerror}") from None
    text = _decode(data, None)
    document = _parse(text)
    if not UNDECODED.search(text) or not _has_undecoded(document):
        return document, text
    # A code page matters only outside the comments.
    if encoding := read_input(Table(document, "")).encoding:
        text = _decode(data, encoding)
        document = _parse(text)
    if _has_undecoded(document):
        lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if UNDECODED.search(line)]
        number, line = min(lines, key=lambda item: not UNDECODED.search(item[1].partition("#")[0]))
        raise ConfigError(
            f"line {number} is not UTF-8: {_shown(line)}; save the file as UTF-8, "
            'or name its code page, as in [input] encoding = "cp1252"'
        )
    return document, text


def _decode(data: bytes, encoding: str | None) -> str:
    text = "".join(decode([data], encoding))
    if "\0" in text:
        raise ConfigError("it is not UTF-8 text; save it as UTF-8")
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except ValueError as error:
        place = re.search(r"\(at (?:line (\d+), column \d+|end of document)\)$", str(error))
        if not place:
            raise ConfigError(str(error)) from None
        line = text.split("\n")[int(place[1] or 0) - 1][:1000]
        code = line.partition(" #")[0]
        hints = [f"; {hint}" for mistake, hint in _MISTAKES.items() if re.search(mistake, code)]
        quoted = f": {_shown(line)}" if line.strip() else ""
        raise ConfigError(f"{error}{quoted}{''.join(hints[:1])}") from None


def _has_undecoded(value: object) -> bool:
    if isinstance(value, dict):
        return any(map(_has_undecoded, [*value, *value.values()]))
    if isinstance(value, list):
        return any(map(_has_undecoded, value))
    return isinstance(value, str) and bool(UNDECODED.search(value))


def _shown(line: str) -> str:
    return repr(UNDECODED.sub("\ufffd", line.strip())[:80])
