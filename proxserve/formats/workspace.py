"""The nested variables of a .mat file: structs, cells, text and numbers, alike for version 5 and 7.3."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from proxserve.errors import InvalidInput
from proxserve.formats import matlab
from proxserve.formats.opening import head_of
from proxserve.limits import Limits
from proxserve.solver.arrays import Floats, is_sparse

MOST_ENTRIES = 1_000_000  # of one cell array or struct array


class Node(ABC):
    """One value. `kind` is struct, cell, text, numbers, empty or object. `place` names it as MATLAB would."""

    kind: str
    shape: tuple[int, ...]
    place: str

    @abstractmethod
    def field(self, name: str) -> "Node | None":
        """Of a struct. None if it is missing or empty, or if this is no struct."""

    @abstractmethod
    def _entry(self, index: int) -> "Node": ...

    @abstractmethod
    def _value(self) -> Any: ...

    def entries(self) -> list["Node"]:
        """Of a cell array or a struct array, down each column in turn. Any other value is its own one entry."""
        count = math.prod(self.shape)
        if self.kind == "empty":
            return []
        if self.kind != "cell" and (self.kind != "struct" or count == 1):
            return [self]
        if count > MOST_ENTRIES:
            raise InvalidInput(f"{self.place} has {count} entries, but may have {MOST_ENTRIES}")
        return [self._entry(index) for index in range(count)]

    def __getitem__(self, name: str) -> "Node":
        if (found := self.field(name)) is None:
            raise InvalidInput(f"{self.place}.{name} is missing or empty")
        return found

    def _of_kind(self, kind: str) -> Any:
        if self.kind == "cell" and math.prod(self.shape) == 1 and (inner := self._entry(0)).kind != "cell":
            return inner._of_kind(kind)
        if self.kind != kind:
            raise InvalidInput(f"{self.place} must be {kind}, but is {self.kind}")
        return self._value()

    def matrix(self) -> Any:
        return self._of_kind("numbers")

    def numbers(self) -> Floats:
        """Down each column in turn."""
        if self.kind == "empty":
            return np.zeros(0)
        value = self.matrix()
        return np.asarray(value.toarray() if is_sparse(value) else value, np.float64).ravel("F")

    def number(self) -> float:
        if len(values := self.numbers()) != 1:
            raise InvalidInput(f"{self.place} must be one number, but has {len(values)}")
        return float(values[0])

    def lines(self) -> list[str]:
        """The rows of a char matrix."""
        return [line.rstrip(" \0") for line in self._of_kind("text")]

    def text(self) -> str:
        return "".join(self.lines())


class _Loaded(Node):
    """As SciPy gives it."""

    def __init__(self, value: Any, place: str) -> None:
        self._held = value
        self.place = place
        self.shape = np.shape(value)
        if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction):
            self.kind = "object"
        elif value is None or not math.prod(self.shape):
            self.kind = "empty"
        else:
            self.kind = {"V": "struct", "O": "cell", "U": "text"}.get(value.dtype.kind, "numbers")

    def field(self, name: str) -> Node | None:
        if self.kind != "struct" or name not in self._held.dtype.names:
            return None
        found = _Loaded(self._held.flat[0][name], f"{self.place}.{name}")
        return None if found.kind == "empty" else found

    def _entry(self, index: int) -> Node:
        at = np.unravel_index(index, self.shape, order="F")
        value = self._held[at] if self.kind == "cell" else np.asarray(self._held[at]).reshape(1, 1)
        return _Loaded(value, _entry_place(self, index))

    def _value(self) -> Any:
        return self._held.ravel().tolist() if self.kind == "text" else matlab.native(self._held)


class _Stored(Node):
    """In an HDF5 file, and read only when asked for. `element` picks one struct of an array."""

    def __init__(self, item: Any, place: str, limits: Limits, element: int | None = None) -> None:
        self._item = matlab.own_data(item, place)
        self._limits = limits
        self._element = element
        self.place = place
        name = matlab.class_of(item)
        self.shape = (1, 1)
        if "MATLAB_empty" in item.attrs or name == "canonical empty":
            self.kind = "empty"
        elif name == "struct":
            self.kind = "struct"
            columns = [matlab.member(item, key) for key in list(item)[:1]]
            if element is None and columns and not matlab.class_of(columns[0]):  # references, one for each struct
                self.shape = matlab.shape_of(columns[0])
                self._element = 0
        elif name in (*matlab.NUMERIC, "cell", "char"):
            self.kind = {"cell": "cell", "char": "text"}.get(name, "numbers")
            self.shape = matlab.shape_of(item)
        else:
            self.kind = "object"

    def _referred(self, references: Any, index: int, place: str) -> "_Stored":
        return _Stored(references.file[references[np.unravel_index(index, references.shape)]], place, self._limits)

    def field(self, name: str) -> Node | None:
        if self.kind != "struct" or name not in self._item:
            return None
        item = matlab.member(self._item, name)
        place = f"{self.place}.{name}"
        found = (
            _Stored(item, place, self._limits) if self._element is None else self._referred(item, self._element, place)
        )
        return None if found.kind == "empty" else found

    def _entry(self, index: int) -> Node:
        if self.kind == "cell":
            return self._referred(self._item, index, _entry_place(self, index))
        return _Stored(self._item, _entry_place(self, index), self._limits, index)

    def _value(self) -> Any:
        value = matlab.load(self._item, self._limits)
        if self.kind != "text":
            return value
        return [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in np.atleast_2d(value)]


def _entry_place(node: Node, index: int) -> str:
    at = np.unravel_index(index, node.shape, order="F") if sum(side > 1 for side in node.shape) > 1 else [index]
    subscript = ",".join(str(k + 1) for k in at)
    return f"{node.place}{{{subscript}}}" if node.kind == "cell" else f"{node.place}({subscript})"


def variables_in(path: Path, limits: Limits) -> list[str]:
    if matlab.is_hdf5(head_of(path)):
        with workspace(path, None, limits) as variables:
            return list(variables)
    matlab.check_inflation(path, limits)
    return [name for name, _, _ in scipy.io.whosmat(path, appendmat=False)]


@contextmanager
def workspace(path: Path, names: list[str] | None, limits: Limits) -> Iterator[dict[str, Node]]:
    """Those of these variables that the file has; with no `names`, all."""
    if matlab.is_hdf5(head_of(path)):
        import h5py

        with h5py.File(path, "r") as file:
            wanted = [name for name in file if not name.startswith("#") and (names is None or name in names)]
            yield {name: _Stored(matlab.member(file, name), name, limits) for name in wanted}
        return
    matlab.check_inflation(path, limits)
    loaded = scipy.io.loadmat(path, appendmat=False, variable_names=names)
    yield {name: _Loaded(value, name) for name, value in loaded.items() if not name.startswith("__")}
