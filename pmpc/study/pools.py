"""Where the points of a sweep run: on local processes, or on a Dask cluster."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager
from typing import Any, NamedTuple

from pmpc.basics.errors import InputError
from pmpc.study.workers import Workers, call_on_cluster

_CONNECT_S = 10
_MOST_JOBS = 1024


class Pool(NamedTuple):
    submit: Callable[[bytes], Future[Any]]  # takes a packed call
    room: int  # for calls under way


def pool_for(jobs: int | None, scheduler: str | None) -> AbstractContextManager[Pool]:
    if jobs is not None and scheduler is not None:
        raise InputError("give jobs or a scheduler, not both")
    if jobs is not None and not 1 <= jobs <= _MOST_JOBS:
        raise InputError(f"jobs is {jobs}; give a number from 1 to {_MOST_JOBS}")
    return _local(jobs or _cores()) if scheduler is None else _cluster(scheduler)


@contextmanager
def _local(jobs: int) -> Iterator[Pool]:
    workers = Workers()
    with ThreadPoolExecutor(jobs) as threads, closing(workers):
        yield Pool(lambda packed: threads.submit(workers.call, packed), jobs)


@contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'a scheduler needs Dask: pip install ".[dask]" in the pmpc checkout'
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error})") from None
    with client:
        executor = client.get_executor(pure=False)
        room = max(256, 4 * sum(client.nthreads().values()))
        yield Pool(lambda packed: executor.submit(call_on_cluster, packed), room)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
