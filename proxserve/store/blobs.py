"""Blobs, in a folder or in an S3 bucket. Names are random and never reused, so deleting one races with nothing."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any, Protocol

from proxserve.errors import InvalidInput, Unavailable
from proxserve.store.codec import Corrupt

PIECE = 16 << 20  # bytes in one request
READ_TIMEOUT = "30s"  # of silence from the bucket
_ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")


class BucketOutage(Unavailable):
    """It may well pass, so a job is not failed for it."""


def new_name(kind: str) -> str:
    return f"{kind}/{secrets.token_hex(16)}"


class Blobs(Protocol):
    scratch: Path  # for files on their way in or out

    def put(self, name: str, data: bytes) -> None: ...

    def get(self, name: str) -> bytes: ...

    def read_into(self, name: str, start: int, out: memoryview) -> None:
        """Fill `out` with the bytes from `start` on."""

    def take_file(self, name: str, path: Path) -> None:
        """Store a file from `scratch`, which may be moved."""

    def local_file(self, name: str) -> Any:
        """A context manager for a path with the blob's content. What was mapped from it stays valid afterwards."""

    def delete(self, name: str) -> None: ...


@contextmanager
def storage_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Unavailable(f"the storage cannot be used: {error.strerror or type(error).__name__}") from error


@contextmanager
def scratch_folder(blobs: Blobs) -> Iterator[Path]:
    with storage_errors():
        folder = Path(tempfile.mkdtemp(dir=blobs.scratch))
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def check_blobs(blobs: Blobs) -> None:
    name = new_name("probes")
    blobs.put(name, b"ready")
    blobs.delete(name)


class FolderBlobs:
    """Our own few lines, because a blob must be on the disk before Redis refers to it."""

    def __init__(self, root: Path) -> None:
        self._root, self.scratch = root, root / "scratch"
        with storage_errors():
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.scratch.mkdir(exist_ok=True)

    def put(self, name: str, data: bytes) -> None:
        """In place: nothing refers to a name until it is written, and one that never is gets collected."""
        with self._placing(name) as target, target.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())

    def get(self, name: str) -> bytes:
        with storage_errors():
            try:
                return (self._root / name).read_bytes()
            except FileNotFoundError:
                raise Corrupt(f"blob {name} is missing from storage") from None

    def read_into(self, name: str, start: int, out: memoryview) -> None:
        with storage_errors(), suppress(FileNotFoundError), (self._root / name).open("rb") as file:
            file.seek(start)
            if file.readinto(out) == len(out):
                return
        raise Corrupt(f"blob {name} is missing from storage, or cut short")

    def take_file(self, name: str, path: Path) -> None:
        with self._placing(name) as target:
            path.replace(target)

    @contextmanager
    def _placing(self, name: str) -> Iterator[Path]:
        target = self._root / name
        with storage_errors():
            target.parent.mkdir(exist_ok=True)
            try:
                yield target
            except OSError:
                target.unlink(missing_ok=True)  # on a full disk, do not wait for it to be collected
                raise
            folder = os.open(target.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    @contextmanager
    def local_file(self, name: str) -> Iterator[Path]:
        yield self._root / name

    def delete(self, name: str) -> None:
        with storage_errors():
            (self._root / name).unlink(missing_ok=True)


class BucketBlobs:
    """Configured by the usual AWS_* variables."""

    def __init__(self, url: str, scratch: Path) -> None:
        from obstore.store import S3Store

        self.scratch = scratch
        scratch.mkdir(mode=0o700, parents=True, exist_ok=True)
        endpoint = next(filter(None, map(os.environ.get, _ENDPOINTS)), "")
        self._store = S3Store.from_url(
            url,
            config={"endpoint": endpoint} if endpoint else None,
            client_options={
                "timeout": timedelta(hours=1),  # of a whole body, so it must allow for the largest matrix
                "read_timeout": os.environ.get("AWS_READ_TIMEOUT") or READ_TIMEOUT,
                "allow_http": endpoint.startswith("http://"),
            },
            retry_config={"max_retries": 4, "retry_timeout": timedelta(seconds=20)},
        )

    @contextmanager
    def _errors(self, name: str) -> Iterator[None]:
        from obstore.exceptions import BaseError

        try:
            yield
        except FileNotFoundError:
            raise Corrupt(f"blob {name} is missing from the bucket, or the bucket does not exist") from None
        except BaseError as error:
            raise BucketOutage(f"the bucket cannot be used: {type(error).__name__}") from error

    def put(self, name: str, data: bytes) -> None:
        with self._errors(name):
            self._store.put(name, data)

    def get(self, name: str) -> bytes:
        with self._errors(name):
            return bytes(self._store.get(name).bytes())

    def read_into(self, name: str, start: int, out: memoryview) -> None:
        for first in range(0, len(out), PIECE):
            room = out[first : first + PIECE]
            with self._errors(name):
                piece = memoryview(self._store.get_range(name, start=start + first, length=len(room)))
            if len(piece) != len(room):
                raise Corrupt(f"blob {name} is cut short")
            room[:] = piece

    def take_file(self, name: str, path: Path) -> None:
        with self._errors(name):
            self._store.put(name, path, chunk_size=PIECE, max_concurrency=4)

    @contextmanager
    def local_file(self, name: str) -> Iterator[Path]:
        with scratch_folder(self) as folder:
            try:
                with self._errors(name):
                    chunks = self._store.get(name).stream()
                    with (folder / "blob").open("wb") as file:
                        file.writelines(chunks)
            except Corrupt:
                pass  # the reader finds no file, and says what is missing
            yield folder / "blob"

    def delete(self, name: str) -> None:
        with self._errors(name):
            self._store.delete(name)


def open_blobs(url: str | None, data: Path) -> Blobs:
    if url and url.startswith("s3://"):
        return BucketBlobs(url, data / "scratch")
    if url and "://" in url.removeprefix("file://"):
        raise InvalidInput("--blob-url must be s3://BUCKET/PREFIX or a folder")
    return FolderBlobs(Path(url.removeprefix("file://")) if url else data / "blobs")
