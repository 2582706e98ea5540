"""The entry point, and what each exit code means."""

import sys

import click

from proxserve import __version__
from proxserve.cli import commands, doctor, servers
from proxserve.errors import InvalidInput, NotFound, ProxserveError, TooLarge, missing_package

EXIT_CODES = """\b
Exit codes:
  0    done, or solved
  1    the service, the job or the device failed
  2    wrong usage, or invalid input
  3    infeasible
  4    unbounded
  5    not solved: max_iter, time_limit or numerical_error
  130  interrupted; the job was cancelled"""


@click.group(epilog=EXIT_CODES, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="proxserve")
def cli() -> None:
    """Solve convex problems, and re-solve them fast."""


for _command in (
    servers.serve,
    servers.demo,
    servers.api,
    servers.worker,
    doctor.doctor,
    commands.plan,
    commands.solve,
    commands.resolve,
    commands.upload,
    commands.jobs,
    commands.cancel,
):
    cli.add_command(_command)


def main() -> None:
    try:
        cli(prog_name="proxserve", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except click.Abort:
        sys.exit(130)
    except ModuleNotFoundError as error:
        click.echo(f"Error: {missing_package(error)}", err=True)
        sys.exit(1)
    except (ProxserveError, OSError) as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InvalidInput | TooLarge | NotFound) else 1)
