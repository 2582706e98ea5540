"""Who may come in, and how fast."""

import hashlib
import hmac
import time
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from proxserve_service.config import ServiceConfig, is_loopback
from proxserve_service.replies import problem

ANONYMOUS = "local"
BURST_SECONDS = 5
_PUBLIC = ("/", "/healthz", "/readyz", "/docs", "/openapi.json")
_ASSETS = ("/static/", "/static-offline-docs/")
_ALWAYS = [
    (b"x-content-type-options", b"nosniff"),
    (b"cache-control", b"no-store"),
    (b"x-frame-options", b"DENY"),
    (b"cross-origin-resource-policy", b"same-origin"),
]


class Guard:
    def __init__(self, app: ASGIApp, config: ServiceConfig) -> None:
        self._app, self._config = app, config
        self._allowances: dict[str, tuple[float, float]] = {}  # requests left, and when that was

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_ALWAYS]
            await send(message)

        public = scope["path"] in _PUBLIC or scope["path"].startswith(_ASSETS)
        refusal = None if public else self._admit(scope)
        await (refusal or self._app)(scope, receive, send_guarded)

    def _admit(self, scope: Scope) -> Response | None:
        headers = Headers(scope=scope)
        if self._config.keys:
            if (tenant := self._tenant(headers.get("authorization", ""))) is None:
                return problem(401, "send a valid API key as 'Authorization: Bearer KEY'")
        elif self._is_foreign(headers):
            return problem(403, "without API keys, the service answers only its own page and programs on this machine")
        else:
            tenant = ANONYMOUS
        scope["tenant"] = tenant
        rate, now = self._config.limits.max_rate, time.monotonic()
        burst = max(rate * BURST_SECONDS, 1)
        left, then = self._allowances.get(tenant, (burst, now))
        left = min(left + rate * (now - then), burst)
        self._allowances[tenant] = (left - 1 if left >= 1 else left, now)
        return None if left >= 1 else problem(429, f"more than {rate:g} requests a second (max_rate)")

    def _tenant(self, authorization: str) -> str | None:
        scheme, _, key = authorization.partition(" ")
        digest, found = hashlib.sha256(key.strip().encode()).digest(), None
        for known, tenant in self._config.keys.items():
            if hmac.compare_digest(known, digest):
                found = tenant
        return found if scheme.lower() == "bearer" else None

    def _is_foreign(self, headers: Headers) -> bool:
        """A page from elsewhere, or one that has pointed its own name at this machine."""
        host, origin = headers.get("host", "localhost"), headers.get("origin")
        try:
            rebound = not self._config.allow_anonymous and not is_loopback(urlsplit(f"//{host}").hostname or "")
            crossed = origin is not None and urlsplit(origin).netloc != host
        except ValueError:
            return True
        return rebound or crossed or headers.get("sec-fetch-site") in ("cross-site", "same-site")
