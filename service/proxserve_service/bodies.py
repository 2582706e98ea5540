"""Request bodies, within their limits."""

import asyncio
import shutil
from collections.abc import AsyncGenerator, AsyncIterator
from pathlib import Path
from typing import Any

from fastapi import Request
from pydantic import TypeAdapter
from starlette.formparsers import MultiPartException, MultiPartParser

from proxserve.errors import InvalidInput, TooLarge
from proxserve.formats.cases import MOST_FILES
from proxserve.protocol import parsing

WRITE_BYTES = 1 << 21


async def limited(request: Request, limit: str) -> AsyncGenerator[bytes, None]:
    """The body's chunks. A declared length over the named limit is refused before any is read."""
    most, seen = getattr(request.app.state.shared.config.limits, limit), 0
    refusal = TooLarge(f"the body is over {most} bytes ({limit})")
    if int(request.headers.get("content-length", 0)) > most:
        raise refusal
    async for chunk in request.stream():
        if (seen := seen + len(chunk)) > most:
            raise refusal
        yield chunk


async def read_json(request: Request, adapter: TypeAdapter[Any]) -> Any:
    body = b"".join([chunk async for chunk in limited(request, "max_json_bytes")])
    deepest = request.app.state.shared.config.limits.max_json_depth
    return await asyncio.to_thread(lambda: parsing.validate(adapter, parsing.load_json(body, deepest)))


async def save(body: AsyncIterator[bytes], path: Path) -> None:
    with path.open("wb") as file:
        pending = bytearray()
        async for chunk in body:
            pending += chunk
            if len(pending) >= WRITE_BYTES:
                await asyncio.to_thread(file.write, pending)
                pending.clear()
        file.write(pending)


async def save_form(request: Request, folder: Path) -> list[tuple[str, str, Path]]:
    """Each file of a multipart form: its field, the name that it had, and where it now is."""
    parser = MultiPartParser(request.headers, limited(request, "max_upload_bytes"), max_files=MOST_FILES)
    try:
        form = await parser.parse()
    except (MultiPartException, ValueError) as error:
        raise InvalidInput(f"the form is broken: {error!s:.200}") from None
    files = []
    try:
        for number, (field, upload) in enumerate(form.multi_items()):
            if isinstance(upload, str):
                raise InvalidInput(f"the form's field {field!r:.40} must be a file; options go in the query")
            with (path := folder / f"upload-{number}").open("wb") as file:
                await asyncio.to_thread(shutil.copyfileobj, upload.file, file, WRITE_BYTES)
            files.append((field, upload.filename or "", path))
    finally:
        await form.close()
    return files
