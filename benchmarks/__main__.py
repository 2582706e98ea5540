"""Prints Markdown tables. A wrong answer stops the run."""

import argparse
import gc
import os
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_info

from benchmarks import classes, clinical, cones, fits, kernels, public, service, spread, transfers
from benchmarks.peers import PEERS
from proxserve.solver.selfcheck import get_ready

SECTIONS = (
    "clinical",
    "radiation",
    "sweeps",
    "overhead",
    "kernels",
    "cones",
    "fits",
    "public",
    "small",
    "large",
    "scale",
    "transfers",
    "spread",
)
SIZES = {"small": (2000, 300), "large": (20_000, 2000)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--limit", type=float, default=10, help="the least seconds that a peer gets for each try")
    parser.add_argument("--plot", type=Path, help="where to write the classes' plot")
    parser.add_argument("--sets", type=Path, help="the folder of the public test sets, for the section public")
    parser.add_argument("--doses", type=Path, help="the folder that doses.py wrote, for clinical and transfers")
    parser.add_argument("--adelie", type=Path, help="the Python of an environment with adelie, for the section fits")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {min(unknown)}")
    if "public" in options.sections and not options.sets:
        parser.error("the section public needs --sets")
    if {"clinical", "transfers"} & set(options.sections) and not options.doses:
        parser.error("the sections clinical and transfers need --doses")
    get_ready()
    gc.freeze()  # as in a worker
    blas = {library.get("architecture") for library in threadpool_info() if library["user_api"] == "blas"}
    print(
        f"{os.cpu_count()} cores, OpenBLAS kernel {', '.join(map(str, blas))}, OPENBLAS_CORETYPE "
        f"{os.environ.get('OPENBLAS_CORETYPE', 'unset')};",
        ", ".join(f"{name} {version(name)}" for name in ("numpy", "scs", "osqp", "clarabel", "scikit-learn")),
    )
    tables = {}
    for section in options.sections or SECTIONS:
        if section in SIZES:
            title = "{:,} by {:,}".format(*SIZES[section])
            tables[title] = classes.measure(*SIZES[section], options.device, options.peers, options.limit)
        elif section == "kernels":
            kernels.measure(options.device)
        elif section == "fits":
            fits.measure(options.adelie)
        elif section == "cones":
            cones.measure(options.device, options.limit)
        elif section == "public":
            if options.sets:
                with service.running(options.device) as (url, _):
                    public.measure(url, options.sets)
        elif section == "clinical":
            if options.doses:
                with service.running(options.device) as (url, _):
                    clinical.measure(url, options.doses)
        elif section == "transfers":
            if options.doses:
                transfers.measure(options.doses)
        elif section == "spread":
            spread.measure()
        elif section == "scale":
            service.scale(options.device)
        else:
            with service.running(options.device) as (url, _):
                getattr(service, section)(url)
    if options.plot and tables:
        classes.plot(tables, options.plot)


if __name__ == "__main__":
    main()
