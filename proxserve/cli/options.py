"""The options of the commands that read files, solve, or speak to a service."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from proxserve.addresses import DEFAULT_URL
from proxserve.cli import flags

if TYPE_CHECKING:
    from proxserve.client import Client

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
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


def given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def connect(url: str, api_key: str | None, progress: bool | None = None) -> "Client":
    from proxserve.client import Client

    return Client(url, api_key, progress=progress, retries=4)
