"""Hands the chunks of a sweep to a Dask cluster."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxtransfer._extras import require
from jaxtransfer.studies.chunks import Chunk, compute_elsewhere

_CONNECT_SECONDS = 15
_MOST_PENDING = 1000


def _distributed() -> Any:
    return require("distributed", extra="cluster", purpose="A sweep on a cluster")


@contextmanager
def connect(client: Any) -> Iterator[Any]:
    """A client as it is, or a new one for a scheduler's address."""
    if not isinstance(client, str):
        if client is not None and not isinstance(client, _distributed().Client):
            raise ValueError(f"client must be a Dask Client or a scheduler's address, got {type(client).__name__}")
        yield client
        return
    try:
        opened = _distributed().Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler answers at {client}: {error}") from None
    with opened:
        yield opened


def workers(client: Any) -> int:
    count = len(client.nthreads())
    if not count:
        warnings.warn("the Dask scheduler has no workers yet; the sweep waits for them.", stacklevel=2)
    return max(count, 1)


def compute(client: Any, study: str, ranges: list[tuple[int, int]], width: int) -> Iterator[Chunk]:
    """Chunks in the order that they finish. Dask reruns those of a worker that it loses."""
    distributed = _distributed()
    waiting = (client.submit(compute_elsewhere, study, *span, width, pure=False) for span in ranges)
    pending = set(itertools.islice(waiting, _MOST_PENDING))
    finished = distributed.as_completed(pending, loop=client.loop)
    try:
        for future in finished:
            pending.remove(future)
            try:
                yield future.result()
            except (distributed.KilledWorker, distributed.CancelledError) as error:
                raise OSError(f"the cluster could not finish a chunk: {str(error).splitlines()[0]}") from None
            for later in itertools.islice(waiting, 1):
                pending.add(later)
                finished.add(later)
    finally:
        if pending and client.status == "running":
            client.cancel(list(pending))
