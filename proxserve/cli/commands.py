"""The commands of a user of the solver. Each imports its work only as it runs, so that --help answers at once."""

from pathlib import Path
from typing import Any

import click

from proxserve.cli import options


@click.command()
@click.argument("file", type=options.FILE)
@options.service_or_here
@click.option("--model", type=click.Choice(options.MODELS), help="What to fit to a table, LIBSVM data or a matrix.")
@click.option(
    "--penalty", type=click.FloatRange(min=0, min_open=True), help="The model's regularization.  [default: 1]"
)
@click.option("--intercept", is_flag=True, help="Also fit a free constant, which is the last of x.")
@click.option("--target", metavar="NAME", help="The column to predict, when FILE is a table with a header.")
@click.option("--drop", metavar="NAME", multiple=True, help="A column to leave out, beside --target.")
@click.option("--drop-text", is_flag=True, help="Leave out every column of text, beside --target.")
@click.option("--rhs", type=options.FILE, help="The targets or labels, when FILE is a matrix.")
@click.option("--structures", type=options.FILE, help="A JSON file of structures, when FILE is a dose matrix.")
@options.reading
@options.output
@options.settings
def solve(**given: Any) -> None:
    """Solve a JSON request, an MPS, QPS, SeDuMi or SDPA file, or fit a model to data."""
    from proxserve.cli import solving

    solving.solve(**given)


@click.command()
@click.argument("job")
@click.argument("changes", nargs=-1)
@options.service
@options.output
@options.settings
def resolve(**given: Any) -> None:
    """Re-solve JOB warm; the start of its id will do.

    Each change is like organ.c=4 or offset=1, or is JSON, or a JSON file.

    For the job of a case, each is a line of the plan, such as 'Cord: max <= 45 Gy'.
    """
    from proxserve.cli import solving

    solving.resolve(**given)


@click.command()
@click.argument("file", type=options.FILE)
@options.service
@options.reading
def upload(**given: Any) -> None:
    """Store a matrix file, and print its hash."""
    from proxserve.cli import solving

    solving.upload(**given)


@click.command()
@click.option("--limit", type=click.IntRange(min=1), default=20, show_default=True)
@options.service
def jobs(**given: Any) -> None:
    """List jobs, newest first."""
    from proxserve.cli import solving

    solving.jobs(**given)


@click.command()
@click.argument("job")
@options.service
def cancel(**given: Any) -> None:
    """Cancel a job, and the later steps of its sweep. The start of its id will do."""
    from proxserve.cli import solving

    solving.cancel(**given)


@click.command()
@click.argument("case")
@click.argument("lines", nargs=-1)
@click.option("--plan", "plan_file", type=options.FILE, help="A plan file, in place of the case's own objectives.")
@click.option("--structures", type=options.FILE, help="Index lists as JSON, .npz or .mat, when CASE is a matrix.")
@click.option("--measure", "measures", multiple=True, help="Such as D2cc or V20Gy, to show for every structure.")
@click.option("--name", help="Of the job.")
@click.option("--show", is_flag=True, help="Only describe the case and its own plan.")
@click.option(
    "--output",
    "-o",
    type=click.Path(file_okay=False, writable=True, path_type=Path),
    help="A folder for the weights, histograms, goals and plan file.",
)
@options.service_or_here
@options.reading
@options.settings
def plan(**given: Any) -> None:
    """Plan a matRad workspace, a CORT folder, a dose matrix with --structures, or a stored case by its id.

    Each of LINES, such as 'Cord: max <= 45 Gy', changes the plan or adds to it. Not a medical device.
    """
    from proxserve.cli import planning

    planning.plan(**given)
