"""Where frames are worked on: in this process, or on a Dask cluster."""

from .local import Executor, local_executor

__all__ = ["Executor", "cluster_executor", "local_executor"]


def cluster_executor(address: str) -> Executor:
    """The workers of the Dask scheduler at `address`. It needs the `cluster` extra."""
    from .cluster import Cluster

    return Cluster(address, local_executor())
