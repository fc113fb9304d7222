"""Who may call the server, and who may change limits through it."""

import hmac
import ipaddress
import os
from dataclasses import dataclass
from typing import Self

from shadowprice.errors import UsageError

TOKEN, ADMIN_TOKEN = "SHADOWPRICE_TOKEN", "SHADOWPRICE_ADMIN_TOKEN"
_SHORTEST = 16


@dataclass(frozen=True, repr=False)
class Access:
    token: str | None = None
    admin_token: str | None = None

    @classmethod
    def for_listening_on(cls, host: str) -> Self:
        """Tokens come from the environment, so that no list of processes shows them."""
        token, admin_token = os.environ.get(TOKEN), os.environ.get(ADMIN_TOKEN)
        for name, given in ((TOKEN, token), (ADMIN_TOKEN, admin_token)):
            if given is not None and (len(given) < _SHORTEST or given.split() != [given]):
                raise UsageError(f"${name} must have at least {_SHORTEST} characters, and no space")
        if token and token == admin_token:
            raise UsageError(f"${ADMIN_TOKEN} must differ from ${TOKEN}")
        if not (token or is_loopback(host)):
            raise UsageError(f"{host} is not loopback, so set ${TOKEN} to a token for its callers")
        return cls(token, admin_token)

    def admits(self, authorization: str) -> bool:
        return not self.token or _is(self.token, authorization) or self.is_admin(authorization)

    def is_admin(self, authorization: str) -> bool:
        """With no token at all, whoever can reach loopback is."""
        return _is(self.admin_token, authorization) if self.admin_token else not self.token


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _is(token: str, authorization: str) -> bool:
    scheme, _, given = authorization.partition(" ")
    both = (text.encode(errors="surrogateescape") for text in (token, given.strip()))
    return hmac.compare_digest(*both) and scheme.lower() == "bearer"
