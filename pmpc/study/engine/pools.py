"""Where the points of a sweep run: on local processes, or on a Dask cluster."""

import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from itertools import islice
from typing import Any, NamedTuple, TypeVar, cast

from pmpc.basics.errors import InputError
from pmpc.basics.interrupt import deferred_interrupt
from pmpc.basics.threads import cores
from pmpc.study.engine.workers import Crash, Workers, call_on_cluster, in_worker

K = TypeVar("K")

_CONNECT_S = 10
_MOST_JOBS = 1024


class Pool(NamedTuple):
    submit: Callable[[bytes], Future[Any]]  # takes a packed call
    room: int  # for calls under way
    trouble: Callable[[], str] = str  # why no call will finish any more, if so


def pool_for(jobs: int | None, scheduler: str | None) -> AbstractContextManager[Pool]:
    if jobs is not None and scheduler is not None:
        raise InputError("give jobs or a scheduler, not both")
    if jobs is not None and not 1 <= jobs <= _MOST_JOBS:
        raise InputError(f"jobs is {jobs}; give a number from 1 to {_MOST_JOBS}")
    return _local(jobs or cores()) if scheduler is None else _cluster(scheduler)


def spare_cores(jobs: int | None) -> AbstractContextManager[Pool | None]:
    """A pool for work that can also be done in this process: None on one core, or in a worker."""
    pooling = pool_for(jobs, None)
    return pooling if (jobs or cores()) > 1 and not in_worker() else nullcontext()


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

    def submit(packed: bytes) -> Future[Any]:
        try:
            return cast(Future[Any], executor.submit(call_on_cluster, packed))
        except Exception as error:  # the scheduler has gone
            failed: Future[Any] = Future()
            failed.set_exception(error)
            return failed

    def trouble() -> str:
        return "" if client.status == "running" else f"the Dask scheduler at {address} was lost"

    with client:
        executor, threads = client.get_executor(pure=False), sum(client.nthreads().values())
        if not threads:
            said = f"the Dask scheduler has no workers; waiting for one (dask worker {address})"
            print(f"pmpc: {said}", file=sys.stderr, flush=True)
        yield Pool(submit, max(256, 4 * threads), trouble)


def finished(pool: Pool, calls: Iterable[tuple[K, bytes]]) -> Iterator[tuple[K, Future[Any]]]:
    """The key of each packed call with its future, as it finishes, until Ctrl-C."""
    waiting, under_way = iter(calls), dict[Future[Any], K]()
    with suppress(KeyboardInterrupt), deferred_interrupt() as interrupt:
        while True:
            for key, packed in islice(waiting, pool.room - len(under_way)):
                under_way[pool.submit(packed)] = key
            if not under_way:
                return
            # A short wait lets Ctrl-C through, also on Windows.
            done = wait(under_way, 0.2, FIRST_COMPLETED).done
            for future in list(under_way) if (trouble := pool.trouble()) else done:
                key = under_way.pop(future)
                if future.cancelled() or (
                    trouble and not (future.done() and not future.exception())
                ):
                    future = Future()
                    future.set_exception(
                        Crash(trouble or "Dask cancelled it; its scheduler may be lost")
                    )
                yield key, future
            interrupt.check()
