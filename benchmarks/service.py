"""What is measured through HTTP, against a `proxserve serve` of the benchmark's own."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from http.client import HTTPConnection
from typing import Any
from urllib.parse import urlsplit

import httpx
import numpy as np
import psutil

from benchmarks import cones, costs
from benchmarks.kernels import median_seconds, one_pass
from benchmarks.problems import pdos_portfolio, random_class
from proxserve import Client, Problem, builders
from proxserve.client.phantom import phantom

ROUNDS = 4


@contextmanager
def running(device: str) -> Iterator[tuple[str, psutil.Process]]:
    with tempfile.TemporaryDirectory() as data:
        flags = ["--port", "0", "--data", data, "--device", device, "--log-level", "warning"]
        with subprocess.Popen(
            [sys.executable, "-m", "proxserve", "serve", *flags], stdout=subprocess.PIPE, text=True
        ) as server:
            try:
                assert server.stdout
                url = server.stdout.readline().split()[-1]
                assert "Ready" in server.stdout.readline()
                yield url, psutil.Process(server.pid)
            finally:
                server.terminate()


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    time.sleep(0.2)
    began = time.perf_counter()
    answer = work(*arguments)
    return time.perf_counter() - began, answer


def radiation(url: str) -> None:
    print("\n## A 360,000 by 360 plan, in passes\n\n| plan | first solve | re-solves | worst error |\n|" + " --- |" * 4)
    case, client = phantom(360_000), Client(url)
    stored = client.upload(case.dose)
    for name, fixed in (("linear", {}), ("limits", {"limits": True, "body": 2})):
        plans = [
            case.plan(**fixed, **weights) for weights in ({}, {"organ": 2.4}, {"organ": 4}, {"organ": 4, "under": 30})
        ]
        unit, (seconds, result) = one_pass(case.dose), timed(client.solve, replace(plans[0], matrix=stored))
        passes, results = [seconds / unit], [result]
        for plan in plans[1:]:
            seconds, result = timed(
                result.resolve,
                {
                    "f": [{key: term[key] for key in ("name", "c", "d") if key in term} for term in plan.f],
                    "offset": plan.offset,
                },
            )
            passes.append(seconds / unit)
            results.append(result)
        errors = []
        for plan, result in zip(plans, results, strict=True):
            tight = result.resolve(settings={"rel_tol": 1e-5})
            assert result.solved and costs.optimality(plan, tight.x, tight.nu) < 1e-3
            errors.append(costs.error(plan, result.x, costs.objective(plan, tight.x)[0]))
        assert max(errors) <= 2e-3
        print(
            f"| {name} | {passes[0]:.0f} | {', '.join(f'{p:.0f}' for p in passes[1:])} | {max(errors):.0e} |",
            flush=True,
        )


def sweeps(url: str) -> None:
    print("\n## Sweeps, in seconds\n\n| sweep | warm | cold | ratio | iterations, warm and cold |\n|" + " --- |" * 5)
    client, lasso, folio = Client(url), random_class("lasso", 2000, 300), pdos_portfolio(10, 100, 0.1)
    weights, aversions = 5 * lasso.g[0]["c"] * np.logspace(0, -2, 100), np.logspace(-1, 3, 1000)
    families = {
        "lasso path, 100 steps": [(replace(lasso, g=[lasso.g[0] | {"c": c}]), {"penalty": {"c": c}}) for c in weights],
        "portfolio curve, 1,000 steps": [
            (replace(folio, c=c), {"c": c}) for c in (np.r_[folio.c[:-2], g, g] for g in aversions)
        ],
    }
    for name, steps in families.items():
        stored = client.upload(steps[0][0].matrix)
        problems = [replace(problem, matrix=stored) for problem, _ in steps]
        first = client.solve(problems[0])
        rounds = []
        for part in range(ROUNDS):  # in turns, since a shared machine's speed drifts
            warm_seconds, warm = timed(first.sweep, [changes for _, changes in steps])
            cold_seconds, some = timed(list, map(client.solve, problems[part::ROUNDS]))
            rounds.append((warm_seconds, cold_seconds, some))
        warm_seconds, cold_seconds = np.mean([one[0] for one in rounds]), sum(one[1] for one in rounds)
        cold = [result for one in rounds for result in one[2]]
        assert all(result.solved for result in (*cold, *warm))
        for (problem, _), result in list(zip(steps, warm, strict=True))[:: len(steps) // 20]:
            assert _error(problem, result.x) <= 2e-3
        counts = " and ".join(str(sum(result.iterations for result in results)) for results in (warm, cold))
        print(
            f"| {name} | {warm_seconds:.2f} | {cold_seconds:.2f} | {cold_seconds / warm_seconds:.1f} | {counts} |",
            flush=True,
        )


def _error(problem: Problem, x: Any) -> float:
    if problem.cones:
        return cones.cone_error(problem, x, cones.certified_optimum(problem))
    tight = problem.solve(rel_tol=1e-7)
    assert costs.optimality(problem, tight.x, tight.nu) < 1e-4 or not tight.x.any()
    return costs.error(problem, x, costs.objective(problem, tight.x)[0])


def overhead(url: str) -> None:
    print("\n## A tiny re-solve, in ms\n\n| client | /healthz | new weight | from its own solution |\n|" + " --- |" * 4)
    first = Client(url).solve(builders.lasso([[1, 0], [1, 1], [0, 2]], [1, 2, 2], 0.1))
    path, optimum = f"/jobs/{first.id}/resolve?wait=5", first.resolve(penalty={"c": 0.12}, settings={"rel_tol": 1e-9})
    with httpx.Client(base_url=url, trust_env=False) as rich, closing(HTTPConnection(urlsplit(url).netloc)) as plain:

        def with_plain(method: str, path: str, body: str | None = None) -> Any:
            plain.request(method, path, body and body.encode())
            return json.load(plain.getresponse())

        def with_httpx(method: str, path: str, body: str | None = None) -> Any:
            return rich.request(method, path, content=body).json()

        for name, send in (("http.client", with_plain), ("httpx", with_httpx)):
            new, same = (
                partial(send, "POST", path, json.dumps({"g": [{"name": "penalty", "c": c}]})) for c in (0.12, 0.1)
            )
            assert same()["result"]["iterations"] == 0
            assert abs(new()["result"]["objective"] / optimum.objective - 1) < 2e-3
            cells = [f"{1e3 * median_seconds(work, 501):.1f}" for work in (partial(send, "GET", "/healthz"), new, same)]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


def scale(device: str) -> None:
    print(
        "\n## Scale\n\n| coefficients | upload, s | solve, s | worker's peak over the matrix | optimality |\n|"
        + " --- |" * 5
    )
    for rows in (250_000, 500_000, 1_000_000):
        problem = random_class("nnls", rows, 1000)
        with running(device) as (url, server):
            upload, stored = timed(Client(url).upload, problem.matrix)
            solve, result = timed(Client(url).solve, replace(problem, matrix=stored))
            [runner] = [
                child for child in server.children(recursive=True) if "proxserve_worker.runner" in child.cmdline()
            ]
            with open(f"/proc/{runner.pid}/status") as status:
                peak = 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
            off = costs.optimality(problem, result.x, result.nu)
        assert result.solved and off < 1e-2
        print(
            f"| {rows * 1000:,} | {upload:.1f} | {solve:.1f} | {peak / problem.matrix.nbytes:.2f} | {off:.0e} |",
            flush=True,
        )
