"""Loading stored matrices onto a Dask cluster, whose workers each read their own rows."""

from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

from proxserve.errors import ProxserveError
from proxserve.solver.backends.dask.cluster import Cluster
from proxserve.solver.backends.dask.matrix import Blocks, DaskMatrix
from proxserve.store.marker import WrongStorage
from proxserve.store.matrix_file import stored_bytes
from proxserve.store.matrix_rows import StoredRows
from proxserve_worker.config import WorkerConfig

CLUSTER_SHARE = 0.5  # of its workers' memory, that matrices may fill. Dask moves data to disk from 0.6 on.


class Spreading:
    """It connects when it first must, and again after the scheduler was lost."""

    def __init__(self, config: WorkerConfig) -> None:
        self._config = config
        self._cluster: Cluster | None = None

    def _connected(self) -> Cluster:
        assert self._config.dask is not None
        self._cluster = self._cluster or Cluster.at(self._config.dask)
        return self._cluster

    def lost(self) -> bool:
        """Whether there was a connection that has ended. It is then forgotten."""
        if self._cluster is None or self._cluster.connected:
            return False
        self.disconnect()
        return True

    def disconnect(self) -> None:
        if self._cluster:
            with suppress(OSError):
                self._cluster.close()
        self._cluster = None

    def room(self) -> float:
        return CLUSTER_SHARE * sum(it["memory_limit"] or float("inf") for it in self._connected().workers().values())

    def open(self, info: dict[str, Any], blob: str, marker: str) -> DaskMatrix:
        cluster = self._connected()
        stored = StoredRows(self._config.blob_url, Path(self._config.data), marker, blob, info)
        edges = stored.edges(cluster.block_count(stored_bytes(info), info["shape"][0]))
        futures = cluster.deal(stored.rows, [range(*ends) for ends in pairwise(edges.tolist())])
        try:
            cluster.results(cluster.map(StoredRows.verify, [stored]))
            return DaskMatrix(Blocks.of(cluster, futures, edges, info["shape"][1]))
        except WrongStorage:
            raise ProxserveError(
                "a Dask worker does not see the service's storage. Give --blob-url a bucket, or a folder that "
                "every host has at the same path, and give Dask's workers the AWS_* variables"
            ) from None
