"""Request bodies, within their limits."""

from collections.abc import AsyncIterator

from fastapi import Request

from proxserve.errors import TooLarge


async def limited(request: Request, limit: str) -> AsyncIterator[bytes]:
    """The body's chunks. A declared length over the named limit is refused before any is read."""
    most, seen = getattr(request.app.state.shared.config.limits, limit), 0
    refusal = TooLarge(f"the body is over {most} bytes ({limit})")
    if int(request.headers.get("content-length", 0)) > most:
        raise refusal
    async for chunk in request.stream():
        if (seen := seen + len(chunk)) > most:
            raise refusal
        yield chunk
