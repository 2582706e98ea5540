"""The nine classes beside the peers, at equal true accuracy, set-up included."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import costs
from benchmarks.kernels import median_seconds
from benchmarks.peers import PATIENCE, PEERS, TOLERANCES, Timing, applies, time_peer
from benchmarks.problems import CLASSES, random_class
from proxserve import Problem

TARGET = 1e-3
Table = dict[str, dict[str, Timing]]


def _timed(problem: Problem, device: str, tolerance: float) -> tuple[float, Any]:
    solve = partial(problem.solve, device, rel_tol=tolerance, abs_tol=tolerance / 10)
    time.sleep(0.2)  # the checker's BLAS threads stop spinning
    began = time.perf_counter()
    result = solve()
    seconds = time.perf_counter() - began
    assert result.status == "solved", result.status
    return median_seconds(solve, 3) if seconds < 1 else seconds, result


def measure(long: int, short: int, device: str, peers: list[str], limit: float) -> Table:
    print(f"\n## Nine classes, {long} by {short}: seconds to a true error of {TARGET}\n")
    print(f"| class | proxserve | {' | '.join(PEERS)} | at rel_tol 1e-3 | at 1e-6 | optimality |\n|{' --- |' * 10}")
    table: Table = {}
    asked = []
    for name in CLASSES:
        problem = random_class(name, long, short)
        tight_seconds, tight = _timed(problem, device, 1e-6)
        optimum, off = costs.objective(problem, tight.x)[0], costs.optimality(problem, tight.x, tight.nu)
        assert off <= 1e-4, f"{name}: the reference misses the optimality conditions by {off}"
        right = []
        for tolerance in (tolerance for tolerance in TOLERANCES if tolerance >= TARGET):
            seconds, result = _timed(problem, device, tolerance)
            error = costs.error(problem, result.x, optimum)
            assert error <= 2 * tolerance, f"{name}: solved to {tolerance}, but {error} off"
            right += [seconds] * bool(error <= TARGET)
        asked.append(seconds)
        ours = right[0] if right else _timed(problem, device, TARGET / 10)[0]
        table[name] = row = {"proxserve": Timing(ours, True)}
        for peer in peers:
            if applies(peer, name):
                row[peer] = time_peer(peer, problem, optimum, TARGET, max(limit, PATIENCE[peer] * ours))
        cells = [name, *(str(row.get(who, "")) for who in ("proxserve", *PEERS)), f"{seconds:.3g}"]
        print(f"| {' | '.join(cells)} | {tight_seconds:.3g} | {off:.0e} |", flush=True)
    longer = np.exp(np.mean(np.log(asked) - np.log([row["proxserve"].seconds for row in table.values()])))
    print(f"\nproxserve at rel_tol 1e-3: {longer:.2f} times our time in the geometric mean")
    for peer in peers:
        rows = [row for row in table.values() if peer in row]
        ratios = np.array([row[peer].seconds / row["proxserve"].seconds for row in rows])
        bound = "" if all(row[peer].finished for row in rows) else "at least "
        print(
            f"\n{peer}: {bound}{np.exp(np.log(ratios).mean()):.1f} times our time "
            f"in the geometric mean; least {ratios.min():.2f}"
        )
    return table


def plot(tables: dict[str, Table], path: Path) -> None:
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    figure, panels = pyplot.subplots(1, len(tables), figsize=(5.5 * len(tables), 4), sharey=True, squeeze=False)
    for panel, (title, table) in zip(panels[0], tables.items(), strict=True):
        for k, who in enumerate(("proxserve", *PEERS)):
            for finished, marker in ((True, "o"), (False, ">")):
                points = [
                    (row[who].seconds, at + (k - 2) * 0.09)
                    for at, row in enumerate(table.values())
                    if who in row and row[who].finished == finished
                ]
                panel.scatter(
                    *np.reshape(points, (-1, 2)).T,
                    marker=marker,
                    color=f"C{k}",
                    s=70 if k == 0 else 26,
                    label=who if finished else None,
                    zorder=2,
                )
        panel.set(xscale="log", title=title, xlabel="seconds (a triangle: stopped unfinished)")
        panel.set_yticks(range(len(table)), list(table))
        panel.grid(alpha=0.3)
    panels[0, 0].invert_yaxis()
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="upper center", ncols=6, frameon=False)
    figure.tight_layout(rect=(0, 0, 1, 0.93))
    figure.savefig(path, dpi=110)
