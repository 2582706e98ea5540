"""The counts that Redis keeps, as Prometheus metrics."""

import json
from itertools import accumulate
from types import SimpleNamespace
from typing import Any, get_args

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

from proxserve.solver.problem.result import Status


def render_metrics(statistics: list[Any], workers: list[dict[str, Any]]) -> bytes:
    waiting, running, pairs, bounds = statistics
    counts = {name.decode(): float(value) for name, value in zip(pairs[::2], pairs[1::2], strict=True)}
    outcomes = CounterMetricFamily("proxserve_jobs", "Jobs that have ended.", labels=["outcome"])
    for outcome in (*get_args(Status), "cancelled", "failed"):
        outcomes.add_metric([outcome], counts.get(f"outcome:{outcome}", 0))
    cache = GaugeMetricFamily("proxserve_cache_bytes", "Prepared matrices held.", labels=["worker"])
    for worker in workers:
        cache.add_metric([worker["id"]], worker["cache_bytes"])
    edges = [*map(str, json.loads(bounds)), "+Inf"]
    buckets = list(zip(edges, accumulate(counts.get(f"latency:{edge}", 0) for edge in edges), strict=True))
    counters = (
        ("cache_hits", "Solves that began from a cached factorization.", "factorization:cached"),
        ("cache_misses", "Solves that began by computing one.", "factorization:computed"),
        ("requeued", "Jobs that lost their worker or were handed back.", "requeued"),
    )
    families = [
        GaugeMetricFamily("proxserve_queue_depth", "Jobs that are waiting.", waiting),
        GaugeMetricFamily("proxserve_jobs_running", "Jobs that are being solved.", running),
        GaugeMetricFamily("proxserve_workers", "Workers that are ready.", len(workers)),
        HistogramMetricFamily(
            "proxserve_job_latency_seconds", "From accepted to finished.", buckets, counts.get("latency_sum", 0)
        ),
        *(CounterMetricFamily(f"proxserve_{name}", meaning, counts.get(key, 0)) for name, meaning, key in counters),
        outcomes,
        cache,
    ]
    return generate_latest(SimpleNamespace(collect=lambda: families))
