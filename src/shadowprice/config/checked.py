"""A whole config. It is apart from `settings`, so that no kernel depends on how logs are read."""

import itertools
from collections.abc import Iterator

from msgspec import Struct

from shadowprice.config.columns import Columns
from shadowprice.config.input import UNSET, Input
from shadowprice.config.provenance import Provenance
from shadowprice.config.settings import Settings


class Config(Struct, frozen=True):
    """A checked config, from `load_config`. Its fields are not public."""

    # None when only the keys in `keys` have resources.
    default: Settings | None
    keys: dict[str, Settings]
    columns: Columns | None
    input: Input = UNSET
    provenance: Provenance = Provenance()
    # Whether a rejected record keeps the fields that are not read, too.
    whole_payloads: bool = False
    # The fields or columns of a request that its decision repeats.
    keep: tuple[str, ...] = ()

    def for_key(self, key: str) -> Settings | None:
        return self.keys.get(key, self.default)

    def all_settings(self) -> Iterator[Settings]:
        """The default, if there is one, and then each key's own."""
        return filter(None, itertools.chain([self.default], self.keys.values()))
