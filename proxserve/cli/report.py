"""What `solve` and `resolve` print, write and exit with."""

import csv
import sys
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import click
import numpy as np
import orjson

from proxserve.planning.tables import printable
from proxserve.solver.arrays import Floats

_EXIT_CODES = {"solved": 0, "feasible": 0, "infeasible": 3, "unbounded": 4}
_CONFLICTS_SHOWN = 8
_NAMES_SHOWN = 40


def exit_code(status: str) -> int:
    return _EXIT_CODES.get(status, 5)


def print_json(value: Any) -> None:
    click.echo(orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_INDENT_2))


def write_vectors(vectors: dict[str, Floats], path: Path) -> None:
    if path.suffix.lower() == ".csv":
        with path.open("w", newline="") as table:
            csv.writer(table).writerows([vectors, *zip_longest(*(vector.tolist() for vector in vectors.values()))])
    elif path.suffix.lower() == ".json":
        path.write_bytes(orjson.dumps(vectors, option=orjson.OPT_SERIALIZE_NUMPY))
    else:
        with path.open("wb") as file:
            np.savez(file, allow_pickle=False, **vectors)


def _number(value: float | None) -> str | None:
    return None if value is None else f"{value:.8g}"


def _first_few(conflict: list[str] | list[int]) -> str:
    shown = ", ".join(repr(item) if isinstance(item, str) else f"row {item}" for item in conflict[:_CONFLICTS_SHOWN])
    return shown + (f" and {len(conflict) - _CONFLICTS_SHOWN} more" if len(conflict) > _CONFLICTS_SHOWN else "")


def _entries(x: Floats, names: Sequence[str]) -> str:
    if not 0 < len(names) <= _NAMES_SHOWN:
        return np.array2string(x, precision=5, threshold=8, suppress_small=True, max_line_width=200)
    shown = [printable(name) for name in names]
    width = max(map(len, shown))
    return f"\n{'':11}".join(f"{name:{width}}  {value + 0:.6g}" for name, value in zip(shown, x, strict=True))


def conclude(
    result: dict[str, Any], job: str | None, x: Floats, notes: list[str], as_json: bool, names: Sequence[str] = ()
) -> None:
    if as_json:
        print_json(result | {"id": job, "x": x, "notes": notes} | ({"names": names} if names else {}))
    else:
        residuals = [
            f"{name} {result[key]:.1e}"
            for name, key in (("primal", "primal_residual"), ("dual", "dual_residual"), ("gap", "gap"))
            if result[key] is not None
        ]
        steps = f" and {result['newton_steps']} Newton steps" if result["newton_steps"] else ""
        proof = result["status"] in ("infeasible", "unbounded")
        lines = {
            "status": click.style(
                result["status"], fg="green" if result["status"] in ("solved", "feasible") else "yellow", bold=True
            ),
            "objective": None if proof else _number(result["objective"]),
            "at least": _number(result.get("lower_bound")),
            "at most": _number(result.get("upper_bound")),
            "conflict": _first_few(result.get("conflict") or []),
            "residuals": None if proof else ", ".join(residuals),
            "work": f"{result['iterations']} iterations{steps} on {result['device']}, "
            f"factorization {result['factorization']}",
            "method": result.get("method"),
            "time": f"{result['timings']['setup']:.3f} s set-up, {result['timings']['solve']:.3f} s solving",
            "x": None if proof else _entries(x, names),
            "job": job,
            "advice": result["message"],
            "note": "; ".join(notes),
        }
        click.echo("\n".join(f"{name:10} {text}" for name, text in lines.items() if text))
    sys.exit(exit_code(result["status"]))
