"""A plan's report as text."""

from collections.abc import Sequence

from proxserve.protocol.plans import LineReport, Report

NOT_A_DEVICE = "Proxserve is a research tool and not a medical device. Do not use it to treat patients."


def printable(text: str) -> str:
    """So that a name cannot move the cursor or change colours."""
    return text if text.isprintable() else repr(text)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _outcome(goal: LineReport) -> str:
    if goal.margin is None:
        return "in conflict" if goal.in_conflict else ""
    if goal.met and goal.margin < 0:
        return "met within the tolerance"
    return f"{'met' if goal.met else 'MISSED'} by {abs(goal.margin):.2f} {goal.unit}"


def report_text(report: Report) -> str:
    tables = []
    if report.structures:
        rows = [["structure", "voxels", "mean", "min", "max", *report.structures[0].measures]]
        for entry in report.structures:
            values = (entry.mean, entry.minimum, entry.maximum, *entry.measures.values())
            rows.append([entry.name, str(entry.voxels), *(f"{value:.2f}" for value in values)])
        tables.append(aligned(rows))
    if report.goals:
        rows = [["goal", "value", "outcome"]]
        for goal in report.goals:
            rows.append([goal.text, "" if goal.value is None else f"{goal.value:.2f} {goal.unit}", _outcome(goal)])
        tables.append(aligned(rows))
    if report.conflict:
        tables.append(f"These structures' limits conflict: {', '.join(map(repr, report.conflict))}")
    return "\n\n".join([*tables, NOT_A_DEVICE])
