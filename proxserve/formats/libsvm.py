"""LIBSVM data: a label and then index:value pairs on each line."""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxserve.errors import InvalidInput
from proxserve.formats.text import Lines, finite_number, whole_number
from proxserve.limits import Limits


def is_libsvm(lines: Lines) -> bool:
    return any(re.match(r"\s*[^\s#]+\s+(qid:\S+\s+)?\d+:", text) for _, text in lines[:50])


def read_libsvm(lines: Lines, limits: Limits) -> tuple[Any, Any]:
    """The features and the labels. Indices count from 1, unless one of them is 0."""
    labels: list[float] = []
    rows, columns, values = [], [], []
    for line, text in lines:
        if not (words := text.partition("#")[0].split()):
            continue
        seen = set()
        for word in words[1:]:
            index, colon, value = word.partition(":")
            if not colon:
                raise InvalidInput(f"line {line}: expected index:value, not {word!r:.40}")
            if index != "qid":
                if (column := whole_number(index, line, 0, limits.max_dimension, "an index")) in seen:
                    raise InvalidInput(f"line {line}: index {column} comes twice")
                seen.add(column)
                rows.append(len(labels))
                columns.append(column)
                values.append(finite_number(value, line))
        labels.append(finite_number(words[0], line))
    if not values:
        raise InvalidInput("the LIBSVM file has no features")
    places = np.array(columns) - (min(columns) > 0)
    return sp.csr_array((values, (rows, places)), (len(labels), places.max() + 1)), np.array(labels)
