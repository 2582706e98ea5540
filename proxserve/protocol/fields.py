"""Field types that become NumPy arrays without a Python object for each number."""

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainValidator, StringConstraints, WithJsonSchema

from proxserve.solver.functions.statistics import PLAIN, WITH_A_PARAMETER

_NUMBER: dict[str, Any] = {"type": "number"}
_NULLABLE = {"type": ["number", "null"]}


class Strict(BaseModel):
    """Unknown fields are errors, and nothing is coerced from text."""

    model_config = ConfigDict(extra="forbid", strict=True, arbitrary_types_allowed=True)

    def given(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.model_fields_set}


def number_list(value: Any, nullable: bool = False) -> Any:
    if not isinstance(value, list):
        raise ValueError("must be a list of numbers")
    allowed = {int, float, type(None)} if nullable else {int, float}
    if not (kinds := set(map(type, value))) <= allowed:
        at = next(at for at, entry in enumerate(value) if type(entry) not in allowed)
        raise ValueError(f"must hold only numbers, but entry {at} is {value[at]!r:.40}")
    try:
        return value if type(None) in kinds else np.array(value, np.float64)
    except OverflowError:
        raise ValueError("holds a number that is too large") from None


def _parameter(value: Any, nullable: bool = False) -> Any:
    if type(value) in (int, float) or (nullable and value is None):
        return value
    if not isinstance(value, list):
        raise ValueError(f"must be a number or a list of numbers, not {value!r:.40}")
    return number_list(value, nullable)


def _list_of(item: dict[str, Any]) -> dict[str, Any]:
    return {"type": "array", "items": item}


Vector = Annotated[Any, PlainValidator(lambda value: number_list(value)), WithJsonSchema(_list_of(_NUMBER))]
Indices = Annotated[
    Any, PlainValidator(lambda value: number_list(value)), WithJsonSchema(_list_of({"type": "integer", "minimum": 0}))
]
Parameter = Annotated[
    Any, PlainValidator(lambda value: _parameter(value)), WithJsonSchema({"anyOf": [_NUMBER, _list_of(_NUMBER)]})
]
Bound = Annotated[
    Any,
    PlainValidator(lambda value: _parameter(value, True)),
    WithJsonSchema({"anyOf": [_NULLABLE, _list_of(_NULLABLE)]}),
]
_SIZE = {"type": "integer", "minimum": 1}
Sizes = Annotated[
    Any, PlainValidator(lambda value: _parameter(value)), WithJsonSchema({"anyOf": [_SIZE, _list_of(_SIZE)]})
]
_WITH_A_PARAMETER = [
    {"type": "object", "properties": {name: _NUMBER}, "required": [name], "additionalProperties": False}
    for name in WITH_A_PARAMETER
]
StatisticName = Annotated[  # checked with the rest of its term
    Any, WithJsonSchema({"anyOf": [{"type": "string", "enum": list(PLAIN)}, *_WITH_A_PARAMETER]})
]
Name = Annotated[str, StringConstraints(min_length=1, max_length=200)]
Hash = Annotated[str, StringConstraints(pattern="^[0-9a-f]{64}$")]
