"""The options of the commands that read files, solve, or speak to a service."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from proxserve.addresses import DEFAULT_URL
from proxserve.cli import flags
from proxserve.errors import InvalidInput, NotFound

if TYPE_CHECKING:
    from proxserve.client import Client

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
MODELS = (
    "basis_pursuit",
    "elastic_net",
    "entropy",
    "huber",
    "lasso",
    "least_squares",
    "logistic",
    "nnls",
    "ridge",
    "svm",
)
ID_LENGTH = 24
READING = ("variable", "header", "index", "decimal")

service = flags.together(flags.flag("--url", "The service.", default=DEFAULT_URL), flags.api_key, flags.as_json)
service_or_here = flags.together(
    flags.flag("--url", "The service; without one, the problem is solved in this process."),
    flags.api_key,
    flags.as_json,
    flags.flag("--device", "For solving in this process: auto, cpu or cuda:N.", default="auto"),
)
reading = flags.together(
    click.option("--variable", help="Which matrix of a .mat or .npz file with several."),
    click.option("--header/--no-header", default=None, help="Whether a table's first row of numbers is a header."),
    click.option("--index/--no-index", default=None, help="Whether a table's first column labels its rows."),
    click.option("--decimal", type=click.Choice(["point", "comma"]), help="A table's decimal mark."),
)
settings = flags.together(
    click.option("--rel-tol", type=float, help="The relative accuracy.  [default: 0.001]"),
    click.option(
        "--abs-tol", type=float, help="The absolute accuracy, for an optimum of zero.  [default: from the problem]"
    ),
    click.option("--max-iter", type=int),
    click.option("--time-limit", type=float, help="Seconds."),
    click.option("--method", type=click.Choice(["auto", "classic"])),
    click.option("--projector", type=click.Choice(["auto", "direct", "indirect"])),
    click.option("--precision", type=click.Choice(["auto", "float32", "float64"])),
    click.option("--progress/--no-progress", default=None, help="By default only on a terminal."),
)


_WRITERS = (".json", ".npz", ".csv")


def _check_output(_context: Any, _option: Any, path: Path | None) -> Path | None:
    """Before the solve, so that its answer is not lost."""
    if path and path.suffix.lower() not in _WRITERS:
        raise click.BadParameter(f"must end in one of {', '.join(_WRITERS)}")
    if path and not path.parent.is_dir():
        raise click.BadParameter(f"the folder {path.parent} does not exist")
    return path


output = click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    callback=_check_output,
    help="Write the vectors to a .npz, .json or .csv file.",
)


def given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def connect(url: str, api_key: str | None, progress: bool | None = None) -> "Client":
    from proxserve.client import Client

    return Client(url, api_key, progress=progress, retries=4)


def full_id(client: "Client", prefix: str) -> str:
    """Of the one job whose id begins so."""
    if len(prefix) >= ID_LENGTH:
        return prefix
    found = [job.id for job in client.jobs(page=1000) if prefix and job.id.startswith(prefix)]
    if len(found) > 1:
        raise InvalidInput(f"{len(found)} jobs begin with {prefix!r}, such as {found[0]}; give more of the id")
    if not found:
        raise NotFound(f"no job's id begins with {prefix!r}; `proxserve jobs` lists them")
    return found[0]
