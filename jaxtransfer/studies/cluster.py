"""Hands the chunks of a sweep to a Dask cluster."""

import functools
import itertools
import pickle
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING

from jaxtransfer._extras import require
from jaxtransfer.studies import chunks
from jaxtransfer.studies.chunks import Chunk
from jaxtransfer.studies.traces import Traces
from jaxtransfer.studies.trials import Plan

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 15
_MOST_PENDING = 1000


def _distributed() -> ModuleType:
    return require("distributed", extra="cluster", purpose="A sweep on a cluster")


@contextmanager
def connect(client: "Client | str | None") -> Iterator["Client | None"]:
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


def workers(client: "Client") -> int:
    count = len(client.nthreads())
    if not count:
        warnings.warn("the Dask scheduler has no workers yet; the sweep waits for them.", stacklevel=2)
    return max(count, 1)


def compute(
    client: "Client", plan: Plan, fingerprint: str | None, ranges: list[tuple[int, int]], width: int
) -> Iterator[Chunk]:
    """Chunks in the order that they finish. Dask reruns those of a worker that it loses."""
    distributed = _distributed()
    # The workers keep what they unpack. A number of its own stops a later sweep from being given this one's code.
    packed = _pack((plan, fingerprint, uuid.uuid4()))
    sent = client.submit(bytes, packed, pure=False)  # once, and not with every chunk
    waiting = (client.submit(_work, sent, *span, width, pure=False) for span in ranges)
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


def _pack(value: object) -> bytes:
    """With the user's lambdas and the classes of a script. Nothing packed is ever stored."""
    cloudpickle = require("cloudpickle", extra="cluster", purpose="A sweep on a cluster")
    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise ValueError(f"a part of the study cannot be sent to the cluster: {error}") from error


def _work(packed: bytes, first: int, last: int, width: int) -> Chunk:
    plan, traces = _unpack(packed)
    return chunks.compute(plan, first, last, width, traces)


@functools.lru_cache(maxsize=2)
def _unpack(packed: bytes) -> tuple[Plan, Traces]:
    """A worker imports the user's modules for itself, so it checks that they compute what the sender's do."""
    try:
        plan, fingerprint, _ = pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"a worker lacks a part of the study ({error}). Give every worker the same code.") from None
    traces = Traces(plan)
    if traces.fingerprint != fingerprint:
        raise ValueError(
            "a worker's copy of the study's code differs. Give every worker the same code and the same JAX."
        )
    return plan, traces
