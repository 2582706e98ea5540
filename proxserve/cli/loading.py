"""From the file that `proxserve solve` is given to a problem."""

import inspect
import json
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from proxserve.cli.options import MODELS
from proxserve.client import Problem, Structure, builders
from proxserve.errors import InvalidInput
from proxserve.formats.columns import Picking, read_columns
from proxserve.formats.opening import gunzipped, head_of, is_hdf5, is_matlab, reading
from proxserve.formats.options import ReadOptions
from proxserve.formats.text import Lines, numbered_lines
from proxserve.protocol import parsing, requests
from proxserve.protocol.tasks import inline_matrix
from proxserve.solver.stacks import each_part


@dataclass(frozen=True)
class Loaded:
    problem: Problem
    sign: float = 1.0
    dual: bool = False
    notes: list[str] = field(default_factory=list)
    warm_start: Any = None
    names: list[str] = field(default_factory=list)  # of the entries of x, if the file has them


@dataclass(frozen=True)
class Modelling:
    """What turns a data file into a problem."""

    model: str | None
    penalty: float | None
    rhs: Path | None
    structures: Path | None
    picking: Picking | None = None
    intercept: bool = False


def load_json_file(path: Path) -> Any:
    return parsing.load_json(path.read_bytes(), what=path.name)


def load_problem(path: Path, modelling: Modelling, options: ReadOptions) -> Loaded:
    """A JSON request and a table with a target need no SciPy, so that a client's install can read them."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if modelling.rhs or modelling.structures:
            return _from_matrix(path, scratch, modelling, options)
        source = gunzipped(path, scratch, options.limits)
        if modelling.picking:
            return _from_columns(source, modelling, options)
        head = head_of(source)
        is_text = not (is_matlab(head) or head.startswith((b"\x93NUMPY", b"PK\3\4")))
        lines = numbered_lines(source.read_bytes()) if is_text else []
        if lines and lines[0][1].lstrip().startswith("{"):
            return _from_request(load_json_file(source), options)

        from proxserve.formats import libsvm, mps, programs

        program = None
        if is_matlab(head) and not is_hdf5(head):
            with reading("the .mat file"):
                program = programs.read_mat_program(source)
        elif is_text:
            if mps.is_mps(lines):
                program = mps.read_mps(lines)
            elif libsvm.is_libsvm(lines):
                return Loaded(_fit(*libsvm.read_libsvm(lines, options.limits), modelling))
            elif ".dat" in path.name or ".sdpa" in path.name or _begins_like_sdpa(lines):
                program = programs.read_sdpa(lines, options.limits)
    if program is None:
        raise InvalidInput(
            f"{path.name} is no JSON request, MPS, QPS, SeDuMi (saved with -v7), SDPA or LIBSVM file. "
            "If it is a table, add --model and --target; if a matrix, add --model and --rhs, or --structures"
        )
    if modelling.model:
        raise InvalidInput(f"--model is for data, but {path.name} is a whole problem")
    return Loaded(Problem(**program.fields), program.sign, program.dual, [program.note] if program.note else [])


def _begins_like_sdpa(lines: Lines) -> bool:
    rows = [text.split() for _, text in lines if text.lstrip()[0] not in '"*']
    return len(rows) > 4 and rows[0][0].isdigit() and rows[1][0].isdigit() and len(rows[0]) != 5 == len(rows[-1])


def _from_request(value: Any, options: ReadOptions) -> Loaded:
    request = parsing.validate(parsing.PROBLEM, value)
    if isinstance(request, requests.PlanRequest):
        raise InvalidInput("the request is the plan of a case; use proxserve plan")

    def read(part: Any, field: str) -> Any:
        return part.hash if isinstance(part, requests.StoredMatrix) else inline_matrix(part, field, options.limits)

    for name in ("matrix", "P"):
        if (source := getattr(request, name, None)) is not None:
            value[name] = each_part(requests.unwrapped(source), name, read)
    if "settings" in value:
        value["settings"] = request.settings.given()
    warm_start = value.pop("warm_start", None)
    return Loaded(Problem(**value), warm_start=warm_start)


def _from_columns(path: Path, modelling: Modelling, options: ReadOptions) -> Loaded:
    assert modelling.picking is not None
    data = read_columns(path.read_bytes(), modelling.picking, options)
    if data.target.dtype.kind == "U" and modelling.model not in ("logistic", "svm", None):
        raise InvalidInput(f"--target holds text, such as {str(data.target[0])!r:.40}; only logistic and svm take that")
    problem = _fit(data.matrix, data.target, modelling)
    notes = [f"skipped {what}" for what in data.skipped]
    if (classes := problem.vocabulary.classes) is not None:
        notes.append(f"a positive score stands for {classes.tolist()[1]!r:.60}")
    return Loaded(problem, notes=notes, names=data.names + ["(intercept)"] * modelling.intercept)


def _from_matrix(path: Path, scratch: Path, modelling: Modelling, options: ReadOptions) -> Loaded:
    from proxserve.formats.matrices import read_matrix

    content = read_matrix(path, scratch, options)
    matrix, notes = content.matrix(), [f"skipped {what}" for what in content.skipped]
    if modelling.structures:
        return Loaded(builders.treatment_plan(matrix, _structures(load_json_file(modelling.structures))), notes=notes)
    assert modelling.rhs is not None
    rhs = read_matrix(modelling.rhs, scratch, ReadOptions(decimal=options.decimal)).matrix()
    if min(rhs.shape) != 1:
        raise InvalidInput(f"--rhs has shape {rhs.shape}, but must be one row or one column")
    return Loaded(_fit(matrix, rhs.toarray() if hasattr(rhs, "toarray") else rhs, modelling), notes=notes)


def _structures(value: Any) -> list[Structure]:
    """{name: [first, one past last]}, or {name: {"range" or "voxels": ..., and the fields of Structure}}."""
    if not isinstance(value, dict):
        raise InvalidInput("--structures must be a JSON object with an entry for each structure")
    structures = []
    for name, entry in value.items():
        target = {"prescription": 1.0, "under": 20, "over": 5} if name.lower() in ("target", "ptv") else {}
        fields = dict(entry) if isinstance(entry, dict) else {"range": entry, **target}
        try:
            if "range" in fields:
                first, last = fields.pop("range")
                fields["voxels"] = range(first, last)
            structures.append(Structure(name, **fields))
        except (TypeError, ValueError):
            raise InvalidInput(
                f"structure {name!r} is {json.dumps(entry):.80}, but needs a range [first, one past last] "
                "or voxels, and only the fields of a Structure"
            ) from None
    if not any(structure.prescription or structure.min_dose for structure in structures):
        raise InvalidInput("no structure has a prescription; give one, or call a structure 'target'")
    return structures


def _fit(A: Any, targets: Any, modelling: Modelling) -> Problem:
    if modelling.model is None:
        raise InvalidInput(f"the file holds data, not a problem; add --model with one of {', '.join(MODELS)}")
    build, weights = getattr(builders, modelling.model), {}
    takes = inspect.signature(build).parameters
    if modelling.intercept and "intercept" not in takes:
        raise InvalidInput(f"--model {modelling.model} has no intercept")
    if modelling.penalty is not None:
        weights = {name: modelling.penalty for name in ("penalty", "l1") if name in takes}
        weights |= {"elastic_net": {"l2": modelling.penalty}, "svm": {"C": 1 / modelling.penalty}}.get(
            modelling.model, {}
        )
        if not weights:
            raise InvalidInput(f"--model {modelling.model} has no penalty")
    return build(A, targets, **weights, **({"intercept": True} if modelling.intercept else {}))
