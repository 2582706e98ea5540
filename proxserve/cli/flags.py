"""Flags that several commands share. Each is also the environment variable PROXSERVE_<NAME>."""

from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click
import platformdirs

from proxserve.limits import Limits

Decorator = Callable[[Any], Any]


def variable(name: str) -> str:
    return "PROXSERVE_" + name.removeprefix("--").replace("-", "_").upper()


def flag(name: str, meaning: str, **options: Any) -> Decorator:
    return click.option(name, envvar=variable(name), show_envvar=True, show_default=True, help=meaning, **options)


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


_POSITIVE = {int: click.IntRange(min=1), float: click.FloatRange(min=0, min_open=True)}
redis = together(
    flag("--redis-url", "redis://, rediss:// (TLS) or unix://.", required=True),
    flag("--redis-password", "If it is not in the URL. Prefer the variable: others can see flags."),
)
storage = together(
    flag(
        "--data",
        "The folder for stored data.",
        type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
        default=platformdirs.user_data_dir("proxserve"),
    ),
    flag("--blob-url", "s3://BUCKET/PREFIX, or a folder, for matrices and solutions; by default under --data."),
    flag(
        "--log-level",
        "The least that is logged.",
        type=click.Choice(["debug", "info", "warning", "error"]),
        default="info",
    ),
)
front_end = together(
    flag("--host", "The address to listen on.", default="127.0.0.1"),
    flag("--port", "The port; 0 picks a free one.", type=click.IntRange(0, 65535), default=8000),
    flag("--api-keys", "KEY or NAME:KEY entries, apart by commas. Prefer the variable: others can see flags."),
    flag(
        "--api-keys-file",
        "A file of such entries, one to a line.",
        type=click.Path(exists=True, dir_okay=False, resolve_path=True, path_type=Path),
    ),
    flag("--allow-anonymous", "Listen beyond loopback with no keys.", is_flag=True),
    *(
        flag(
            f"--{limit.name.replace('_', '-')}",
            limit.metadata["help"],
            default=limit.default,
            type=_POSITIVE[type(limit.default)],
        )
        for limit in fields(Limits)
    ),
)
worker = together(
    flag("--device", "auto, cpu or cuda:N.", default="auto"),
    flag("--dask", "The address of a Dask scheduler, whose workers then hold each matrix's rows.", metavar="ADDRESS"),
    flag(
        "--cache-bytes",
        "The most that each worker keeps prepared; by default half its device's memory.",
        type=_POSITIVE[int],
    ),
    flag(
        "--lease", "Seconds of silence after which a worker's job moves.", type=click.FloatRange(min=0.2), default=10.0
    ),
)
api_key = flag("--api-key", "The key to send.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of a summary.")
