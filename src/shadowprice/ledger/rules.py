"""One key's settings, made ready to run. Keys with the same settings share one copy."""

import functools
import zlib

import msgspec

from shadowprice.config.settings import Model, Settings
from shadowprice.core.engine import Engine
from shadowprice.ledger.accounts.plan import Plan
from shadowprice.ledger.events.oracle import Oracle
from shadowprice.records.traces import digest_of


class Rules:
    """The settings with their engine, oracle and plan of accounts. They hold no key's state."""

    def __init__(self, settings: Settings, *, from_state: bool = False) -> None:
        model = settings.model
        self.settings = settings
        self.engine = Engine(model, settings.folder)
        self.resource_names = list(model.resources)
        self.plan = Plan(model)
        # Saved with every key's state, so that a restart with another config is noticed.
        self.saved_model = as_saved(model)
        if not from_state:
            # A config's faults show at once. An earlier config's oracle may be gone, and is not
            # missed.
            self.oracle  # noqa: B018

    @functools.cached_property
    def digest(self) -> bytes:
        """By which a trace names the model."""
        return digest_of(self.settings.model)

    @functools.cached_property
    def oracle(self) -> Oracle | None:
        plugin = self.settings.model.oracle
        return Oracle(plugin, self.settings.folder) if plugin else None


class RuleBook(dict[Settings, Rules]):
    """The rules for each settings, made when they are first asked for."""

    def __missing__(self, settings: Settings) -> Rules:
        return self.setdefault(settings, Rules(settings))


def as_saved(model: Model) -> bytes:
    return zlib.compress(msgspec.msgpack.encode(model))


@functools.lru_cache(maxsize=1024)
def saved_rules(settings: Settings, saved_model: bytes) -> Rules:
    """The rules of a model that came from saved state, with the rest of today's settings."""
    model = msgspec.msgpack.decode(zlib.decompress(saved_model), type=Model)
    return Rules(msgspec.structs.replace(settings, model=model), from_state=True)
