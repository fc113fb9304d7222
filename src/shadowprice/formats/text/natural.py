"""The natural order of names."""

import re


def natural(name: str) -> list[str | int]:
    """A sort key by which part-2 comes before part-10."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]
