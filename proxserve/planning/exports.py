"""The files that a plan goes out as."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from proxserve.errors import InvalidInput
from proxserve.planning.report import Planned

HISTOGRAM_POINTS = 500
# A spreadsheet would run these as formulas, or turn them into numbers, dates and truth values.
_NOT_PLAINLY_TEXT = re.compile(
    r"[\s=+\-@'.($]|\d|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d+$", re.IGNORECASE
)


def _table(rows: Iterable[Sequence[Any]]) -> bytes:
    """The byte order mark tells Excel that it is UTF-8."""
    text = io.StringIO()
    csv.writer(text).writerows(
        [f"'{cell}" if isinstance(cell, str) and _NOT_PLAINLY_TEXT.match(cell) else cell for cell in row]
        for row in rows
    )
    return text.getvalue().encode("utf-8-sig", "replace")


def _weights_for_matlab(planned: Planned) -> bytes:
    """`matRad_calcCubes(w, dij)` takes w, and matRad's own results keep it in `resultGUI`."""
    import scipy.io

    w = planned.weights.reshape(-1, 1)
    scipy.io.savemat(file := io.BytesIO(), {"w": w, "resultGUI": {"w": w, "wUnsequenced": w}})
    return file.getvalue()


def _weights_table(planned: Planned) -> bytes:
    weights = planned.weights.tolist()
    beams = np.zeros(len(weights), int) if planned.anatomy.beams is None else planned.anatomy.beams
    rows = zip(range(1, len(weights) + 1), (beams + 1).tolist(), weights, strict=True)
    return _table([("beamlet", "beam", "weight"), *rows])


def _histograms(planned: Planned) -> bytes:
    """The % of each structure that gets each dose or more."""
    dose = planned.doses[0]
    steps = np.linspace(0, 1.002 * dose.max(), HISTOGRAM_POINTS + 1)
    names = [name for name, region in planned.anatomy.structures.items() if region.rows.size]
    rising = (np.sort(dose[planned.anatomy.structures[name].rows]) for name in names)
    volumes = [100 * (1 - np.searchsorted(doses, steps) / len(doses)) for doses in rising]
    return _table([["dose (Gy)", *names], *np.column_stack([steps, *volumes]).round(6).tolist()])


def _goals(planned: Planned) -> bytes:
    outcomes = {True: "met", False: "missed", None: ""}
    rows = [
        (goal.structure, goal.words, goal.value, goal.unit, goal.margin, outcomes[goal.met])
        for goal in planned.report().goals
    ]
    return _table([("structure", "goal", "value", "unit", "margin", "outcome"), *rows])


def _dose(planned: Planned) -> bytes:
    np.save(file := io.BytesIO(), planned.doses[0])
    return file.getvalue()


EXPORTS: dict[str, tuple[str, Callable[[Planned], bytes]]] = {
    "weights.mat": ("application/x-matlab-data", _weights_for_matlab),
    "weights.csv": ("text/csv", _weights_table),
    "histograms.csv": ("text/csv", _histograms),
    "goals.csv": ("text/csv", _goals),
    "dose.npy": ("application/octet-stream", _dose),
    "plan.txt": ("text/plain", lambda planned: str(planned.plan).encode(errors="replace")),
}


def export(planned: Planned, name: str) -> bytes:
    if name not in EXPORTS:
        raise InvalidInput(f"the export {name!r:.40} is not one of {', '.join(EXPORTS)}")
    return EXPORTS[name][1](planned)
