"""The marker: one blob, named in Redis, by which a process proves that it sees the queue's own storage.

Without it, a process with the wrong folder, bucket or prefix would take every healthy matrix for a lost one.
"""

from proxserve.errors import ProxserveError
from proxserve.store.blobs import Blobs, new_name
from proxserve.store.codec import Corrupt


class WrongStorage(ProxserveError):
    pass


def write_marker(blobs: Blobs) -> str:
    name = new_name("markers")
    blobs.put(name, b"Proxserve's queue names this file. Keep it with the others.")
    return name


def check_marker(blobs: Blobs, name: str) -> None:
    try:
        blobs.get(name)
    except Corrupt:
        raise WrongStorage(
            f"this storage is not the one that the queue's data is in, since it has no blob {name}. Give every "
            "process the same --blob-url. If the old storage is gone for good, delete the key ps:marker in Redis"
        ) from None
