"""`{"stack": [matrix, ...]}`: matrices of one width, one under the other. A part may itself be a stack."""

from collections.abc import Callable, Mapping
from typing import Any

from proxserve.solver.arrays import Matrix
from proxserve.solver.errors import InvalidInput

MOST_PARTS = 256


def is_stack(source: Any) -> bool:
    return isinstance(source, Mapping) and set(source) == {"stack"}


def parts_of(source: Any, field: str) -> dict[str, Any]:
    """The matrices from top to bottom, each under the name that an error would give it. One matrix is its own part."""
    if not is_stack(source):
        return {field: source}
    if not (isinstance(source["stack"], list | tuple) and source["stack"]):
        raise InvalidInput(f"{field}.stack must be a list of at least one matrix")
    parts: dict[str, Any] = {}
    for k, part in enumerate(source["stack"]):
        parts |= parts_of(part, f"{field}.stack[{k}]")
        if len(parts) > MOST_PARTS:
            raise InvalidInput(f"{field}.stack has more than {MOST_PARTS} matrices; join some before sending them")
    return parts


def each_part(source: Any, field: str, convert: Callable[[Any, str], Any]) -> Any:
    """`source` with each matrix converted. A stack of stacks becomes one stack."""
    converted = [convert(part, name) for name, part in parts_of(source, field).items()]
    return {"stack": converted} if is_stack(source) else converted[0]


def stacked_shape(shapes: Mapping[str, Any]) -> tuple[int, int]:
    """From the shape of each of `parts_of`."""
    first, (_, width) = next(iter(shapes.items()))
    for name, shape in shapes.items():
        if shape[1] != width:
            raise InvalidInput(f"{name} has {shape[1]} columns but {first} has {width}")
    return sum(shape[0] for shape in shapes.values()), width


def joined(parts: Mapping[str, Matrix]) -> Matrix:
    """One matrix, which for several parts is a copy."""
    stacked_shape({name: part.shape for name, part in parts.items()})
    first, *others = parts.values()
    if not others:
        return first
    import scipy.sparse as sp  # which a client need not have

    return sp.vstack([sp.csr_array(part) for part in parts.values()], format="csr")
