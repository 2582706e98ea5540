"""The work of the commands that solve, and that manage jobs and matrices."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any

import click

from proxserve.cli import report
from proxserve.cli.loading import Loaded, Modelling, load_json_file, load_problem
from proxserve.cli.options import READING, connect, full_id, given
from proxserve.cli.planning import conclude_plan
from proxserve.client import Result
from proxserve.client.display import local_progress
from proxserve.errors import InvalidInput
from proxserve.formats.columns import Picking
from proxserve.formats.options import ReadOptions
from proxserve.planning.tables import printable
from proxserve.protocol import parsing
from proxserve.solver import WarmStart
from proxserve.solver.problem.result import ADVICE

_DUAL_ADVICE = {"infeasible": "No x meets the file's constraints."}  # the rows that were solved are its variables


def _fetched(result: Result, everything: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    return result.details.model_dump(), result.vectors() if everything else result.vectors("x")


def _solve_here(loaded: Loaded, device: str, progress: bool | None, settings: dict[str, Any]) -> Any:
    start = given(loaded.warm_start or {})
    if "job" in start:
        raise InvalidInput("warm_start.job needs a service; give --url")
    with local_progress(progress) as monitor:
        return loaded.problem.solve(device, monitor, WarmStart(**start) if start else None, **settings)


def _modelling(options: dict[str, Any]) -> Modelling:
    """It takes its own out of the options."""
    model, penalty, rhs, structures = (options.pop(name) for name in ("model", "penalty", "rhs", "structures"))
    picking = Picking(*(options.pop(name) for name in ("target", "drop", "drop_text")))
    if picking.target is None and (picking.drop or picking.drop_text):
        raise InvalidInput("--drop and --drop-text need --target")
    if picking.target is not None and (rhs or structures):
        raise InvalidInput("--target takes the place of --rhs and --structures")
    intercept = options.pop("intercept")
    if intercept and not model:
        raise InvalidInput("--intercept needs --model")
    return Modelling(model, penalty, rhs, structures, None if picking.target is None else picking, intercept)


def solve(
    file: Path,
    url: str | None,
    api_key: str | None,
    as_json: bool,
    device: str,
    output: Path | None,
    progress: bool | None,
    **options: Any,
) -> None:
    modelling = _modelling(options)
    loaded = load_problem(file, modelling, ReadOptions(*(options.pop(name) for name in READING)))

    def run(loaded: Loaded) -> tuple[dict[str, Any], dict[str, Any], str | None]:
        if not url:
            from proxserve.store.solutions import result_fields

            local = _solve_here(loaded, device, progress, given(options))
            return result_fields(local), local.vectors, None
        remote = connect(url, api_key, progress).solve(loaded.problem, warm_start=loaded.warm_start, **given(options))
        return *_fetched(remote, bool(output)), remote.id

    result, vectors, job = run(loaded)
    if result["objective"] is not None:
        result["objective"] *= loaded.sign
    if loaded.sign < 0:  # the file's objective is the negative of the one that was minimized
        bound = result["lower_bound"]
        result |= {"lower_bound": None, "upper_bound": None if bound is None else -bound}
    if loaded.dual and result["status"] in ("infeasible", "unbounded"):
        status: Any = "infeasible"
        if result["status"] == "infeasible":
            # The file's problem is then unbounded if it has a feasible point: if its dual with b = 0 is bounded.
            bare = replace(loaded.problem, b=0 * loaded.problem.b)
            found = run(replace(loaded, problem=bare))[0]["status"]
            status = {"solved": "unbounded", "unbounded": "infeasible"}.get(found, found)
        result |= {"status": status, "message": _DUAL_ADVICE.get(status, ADVICE[status]), "conflict": None}
    if output:
        report.write_vectors(vectors, output)
    report.conclude(result, job, vectors["x"], loaded.notes, as_json, loaded.names)


def _changes(items: Iterable[str]) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    for item in items:
        target, equals, text = item.rpartition("=")
        if item.lstrip().startswith("{") or Path(item).is_file():
            fields = parsing.load_json(item.encode()) if item.lstrip().startswith("{") else load_json_file(Path(item))
            parsing.validate(parsing.CHANGES, fields)
            changes |= fields
        elif not equals:
            raise InvalidInput(f"{item!r} is no file, and not of the form TERM.FIELD=VALUE")
        else:
            value = (
                text
                if text.isidentifier() and text != "null"
                else parsing.load_json(text.encode(), what=f"the value of {target}")
            )
            term, dot, name = target.rpartition(".")
            (changes.setdefault(term, {}) if dot else changes)[name] = value
    return changes


def resolve(
    job: str,
    changes: tuple[str, ...],
    url: str,
    api_key: str | None,
    as_json: bool,
    output: Path | None,
    progress: bool | None,
    **settings: Any,
) -> None:
    client = connect(url, api_key, progress)
    parent = client.job(full_id(client, job))
    if parent.case:
        plan = client.plan_of(parent).resolve(*changes, **given(settings))
        if output:
            report.write_vectors(plan.result.vectors(), output)
        return conclude_plan(plan, url, (), [], as_json)
    body = _changes(changes)
    body["settings"] = body.get("settings", {}) | given(settings)
    remote = client.resolve(parent, body)
    result, vectors = _fetched(remote, bool(output))
    if output:
        report.write_vectors(vectors, output)
    report.conclude(result, remote.id, vectors["x"], [], as_json)


def upload(file: Path, url: str, api_key: str | None, as_json: bool, **options: Any) -> None:
    info = connect(url, api_key).upload_file(file, **options)
    if as_json:
        return report.print_json(info.model_dump())
    kind = f"{'sparse' if info.sparse else 'dense'} {info.dtype}"
    click.echo(f"{info.shape[0]} by {info.shape[1]}, {kind}, {info.nnz} nonzeros", err=True)
    for what in info.skipped:
        click.echo(f"skipped {what}", err=True)
    click.echo(info.hash)


def jobs(limit: int, url: str, api_key: str | None, as_json: bool) -> None:
    listed = list(islice(connect(url, api_key).jobs(min(limit, 1000)), limit))
    if as_json:
        return report.print_json({"jobs": [job.model_dump() for job in listed]})
    click.echo(f"{'job':24}  {'created':19}  {'status':15}  {'objective':>14}  {'matrix':12}  name")
    for job in listed:
        objective = f"{job.result.objective:.7g}" if job.result and job.result.objective is not None else ""
        click.echo(
            f"{job.id:24}  {datetime.fromtimestamp(job.created):%Y-%m-%d %H:%M:%S}  "
            f"{(job.result or job).status:15}  {objective:>14}  {job.matrix[:12]}  {printable(job.name or '')}"
        )


def cancel(job: str, url: str, api_key: str | None, as_json: bool) -> None:
    client = connect(url, api_key)
    ended = client.cancel(full_id(client, job))
    if as_json:
        return report.print_json(ended.model_dump())
    click.echo(f"{ended.id} {'is' if ended.status == 'cancelled' else 'had already'} {ended.status}")
