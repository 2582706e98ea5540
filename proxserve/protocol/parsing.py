"""From the bytes of a JSON request to its model, with errors in the user's terms."""

import json
import re
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError
from pydantic_core import ErrorDetails, from_json

from proxserve.errors import InvalidInput
from proxserve.protocol.plans import CaseRequest
from proxserve.protocol.requests import Changes, ProblemRequest, Renaming, Sweep

PROBLEM: TypeAdapter[Any] = TypeAdapter(ProblemRequest)
CHANGES = TypeAdapter(Changes)
SWEEP = TypeAdapter(Sweep)
RENAMING = TypeAdapter(Renaming)
CASE = TypeAdapter(CaseRequest)

_STRING = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


def _depth(text: bytes) -> int:
    brackets = np.frombuffer(_STRING.sub(b"", text).translate(None, _NOT_BRACKETS), np.uint8)
    return int(np.cumsum((brackets & 2).astype(np.int8) - 1, dtype=np.int32).max(initial=0))  # bit 1 marks an opening


def load_json(body: bytes, deepest: int = 64, what: str = "the request") -> Any:
    """NaN and Infinity get through, so that the refusal can name their field."""
    try:
        if (encoding := json.detect_encoding(body)) != "utf-8":
            body = body.decode(encoding).encode()
        if body.count(b"[") + body.count(b"{") > deepest and _depth(body) > deepest:
            raise InvalidInput(f"{what} is nested more than {deepest} deep (max_json_depth)")
        return from_json(body, allow_inf_nan=True)
    except InvalidInput:
        raise
    except ValueError as error:
        raise InvalidInput(f"{what} is not valid JSON: {error}") from None


def describe(error: ErrorDetails) -> str:
    path = (
        "".join(
            f"[{part}]" if isinstance(part, int) else f".{part:.80}"
            for part in error["loc"]
            if not str(part).startswith("<")
        ).lstrip(".")
        or "the request"
    )
    wording = {
        "missing": "is required",
        "extra_forbidden": "is not a known field",
        "model_type": "must be an object",
        "string_pattern_mismatch": "must be 64 hexadecimal digits in lower case",
    }
    message = wording.get(error["type"]) or re.sub(r"^\w+ should", "must", error["msg"].removeprefix("Value error, "))
    if error["type"] not in (*wording, "value_error") and isinstance(error["input"], str | int | float | None):
        return f"{path} is {error['input']!r:.60}, but {message}"
    return f"{path} {message}"


def validate(adapter: TypeAdapter[Any], value: Any) -> Any:
    try:
        return adapter.validate_python(value)
    except ValidationError as failure:
        raise InvalidInput("; ".join(map(describe, failure.errors(include_url=False)[:3]))) from None
