"""What a front end is told at start."""

import hashlib
import ipaddress
import re
from dataclasses import dataclass, field
from pathlib import Path

from proxserve.errors import InvalidInput
from proxserve.limits import Limits

SHORTEST_KEY = 16


@dataclass(frozen=True)
class ServiceConfig:
    redis_url: str
    data: Path
    blob_url: str | None = None
    host: str = "127.0.0.1"
    keys: dict[bytes, str] = field(default_factory=dict, repr=False)  # the SHA-256 of each key, and its tenant
    allow_anonymous: bool = False
    limits: Limits = field(default_factory=Limits)

    def __post_init__(self) -> None:
        if not (is_loopback(self.host) or self.keys or self.allow_anonymous):
            raise InvalidInput(f"--host {self.host} lets other machines in; give --api-keys, or --allow-anonymous")


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def parse_keys(text: str) -> dict[bytes, str]:
    """Entries are KEY or NAME:KEY, apart by commas or lines. Keys of one name share their data."""
    keys = {}
    for number, entry in enumerate(re.sub(r"(?m)^\s*#.*", "", text).replace(",", " ").split(), 1):
        name, _, key = entry.rpartition(":")
        if len(key) < SHORTEST_KEY or not key.isascii():
            raise InvalidInput(f"API key number {number} must have at least {SHORTEST_KEY} characters, all ASCII")
        owner = f"name {name}" if name else f"key {key}"
        keys[hashlib.sha256(key.encode()).digest()] = hashlib.sha256(owner.encode()).hexdigest()[:32]
    return keys
