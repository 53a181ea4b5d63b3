"""What a node needs in order to join a scheduler that ecosweep started."""

import json
from typing import NamedTuple

from .security import Credentials


class ConnectionDetails(NamedTuple):
    """It holds the key, so it travels through a pipe or a file of the owner's, never in arguments or variables."""

    address: str
    credentials: Credentials
    timeout: float
    workers: int | None = None  # at most, on each node

    def as_line(self) -> str:
        return json.dumps(self) + "\n"

    @classmethod
    def from_line(cls, line: str) -> "ConnectionDetails":
        address, credentials, *rest = json.loads(line)
        return cls(address, Credentials(*credentials), *rest)
