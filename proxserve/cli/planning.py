"""The work of `proxserve plan`: from a case's files to a plan."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from proxserve.cli import options, report
from proxserve.client.display import local_progress
from proxserve.errors import InvalidInput
from proxserve.planning import open_case
from proxserve.planning.measures import Measure
from proxserve.planning.plan import Plan, text_of
from proxserve.planning.report import describe_case
from proxserve.planning.results import PlanResult
from proxserve.planning.tables import aligned, printable, report_text
from proxserve.protocol.plans import CaseInfo

USUAL_MEASURES = ("D95%", "D5%")


def _case_text(info: CaseInfo) -> str:
    rows = [["structure", "voxels", "priority", ""]]
    rows += [[it.name, str(it.voxels), f"{it.priority:g}", "target" * it.target] for it in info.structures]
    sizes = f"{info.voxels} voxels, {info.beamlets} beamlets, {info.scenarios} scenarios, {info.fractions:g} fractions"
    remarks = [f"note: {note}" for note in info.notes] + [f"lacking: {what}" for what in info.lacking]
    parts = [f"{printable(info.name)}: {sizes}", aligned(rows), info.plan.rstrip(), "\n".join(map(printable, remarks))]
    return "\n\n".join(filter(None, parts))


def _wanted(info: CaseInfo, text: str | None, lines: Sequence[str]) -> str | None:
    """None leaves it to the case, which says so if its file asks for what Proxserve lacks."""
    if text is None and info.lacking:
        return None
    names = [structure.name for structure in info.structures]
    plan = Plan.parse(info.plan if text is None else text, names).amended(list(lines), names)
    if not plan.lines:
        raise InvalidInput(
            f"the case has no plan of its own. Give --plan FILE, or lines such as 'NAME: squared deviation 50 Gy'. "
            f"Its structures are {', '.join(map(repr, names))}"
        )
    return str(plan)


def conclude_plan(plan: PlanResult, url: str | None, measures: Sequence[str], notes: list[str], as_json: bool) -> None:
    outcome = plan.report(*(measures or USUAL_MEASURES))
    job = getattr(plan, "id", None)
    if as_json:
        facts = {"status": plan.status, "objective": plan.objective, "message": plan.message, "id": job, "notes": notes}
        report.print_json(facts | outcome.model_dump())
    else:
        facts = {
            "status": plan.status,
            "objective": outcome.structures and f"{plan.objective:.7g}",
            "advice": plan.message,
            "note": "; ".join(map(printable, notes)),
            "job": job,
            "page": url and f"{url if '://' in url else f'http://{url}'}/#job={job}",
        }
        click.echo("".join(f"{name:10} {text}\n" for name, text in facts.items() if text))
        click.echo(report_text(outcome))
    sys.exit(report.exit_code(plan.status))


def plan(
    case: str,
    lines: tuple[str, ...],
    plan_file: Path | None,
    structures: Path | None,
    measures: tuple[str, ...],
    name: str | None,
    show: bool,
    output: Path | None,
    url: str | None,
    api_key: str | None,
    as_json: bool,
    device: str,
    progress: bool | None,
    **rest: Any,
) -> None:
    reading = options.given({key: rest.pop(key) for key in options.READING})
    text = text_of(plan_file) if plan_file else None
    for measure in measures:
        Measure.parse(measure)
    if output:
        output.mkdir(parents=True, exist_ok=True)  # before the solve, so that its answer is not lost
    if url:
        client = options.connect(url, api_key, progress)
        stored = re.fullmatch("[0-9a-f]{64}", case) and not Path(case).exists()
        info = client.case(case) if stored else client.open_case(case, structures, **reading)
    else:
        local = open_case(case, structures, **reading)
        info = describe_case(local.anatomy, "", ())
    if show:
        return (
            report.print_json(info.model_dump()) if as_json else click.echo(f"{_case_text(info)}\n{info.id}".rstrip())
        )

    result: PlanResult
    if url:
        result = client.plan(info, _wanted(info, text, lines), name=name, **options.given(rest))
    else:
        with local_progress(progress) as monitor:
            result = local.solve(_wanted(info, text, lines), device=device, monitor=monitor, **options.given(rest))
    if output and result.report().structures:
        result.save(output)
    conclude_plan(result, url, measures, info.notes, as_json)
