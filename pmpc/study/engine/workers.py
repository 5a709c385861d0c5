"""Calls in processes of their own, so that a crash costs one call and nothing else.

The standard pools fail every pending call when one process dies, and cannot start inside a Dask
worker. These can, which also keeps Pyomo, whose writers are not thread-safe, off Dask's threads.
"""

import contextlib
import gc
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from importlib import import_module
from itertools import count
from queue import SimpleQueue
from typing import Any

import cloudpickle

from pmpc.basics.errors import PmpcError, explanation
from pmpc.basics.start_up import quick_imports

_MARK = "PMPC_WORKER"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

# glibc would hand each call's arrays back to the system, and the next would wait for new pages.
_KEEP_MEMORY = dict.fromkeys(("MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"), str(2**25))


class Crash(PmpcError):
    """A worker died in the middle of a call."""


class Workers:
    """A set of worker processes. `call` is thread-safe, and takes an idle process or a new one."""

    def __init__(self) -> None:
        self._idle: list[subprocess.Popen[bytes]] = []
        self._all: list[subprocess.Popen[bytes]] = []
        self._lock, self._closed = threading.Lock(), False

    def call(self, packed: bytes) -> Any:
        """The value of a call that `pack` has packed."""
        process = self._take()
        assert process.stdin and process.stdout
        try:
            pickle.dump(packed, process.stdin)
            process.stdin.flush()
            failure, value = pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            code = process.wait()
            how = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
            raise Crash(f"its worker {how}") from None
        self._idle.append(process)
        if failure:
            raise PmpcError(failure)
        return value

    def close(self) -> None:
        """Stop every process, busy or not."""
        with self._lock:
            self._closed = True
        for process in self._all:
            process.kill()
            with contextlib.suppress(OSError), process:  # closes its pipes, and waits for it
                pass

    def _take(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise Crash("the workers have been stopped")
            while self._idle:
                if (process := self._idle.pop()).poll() is None:
                    return process
            # In a session of its own, a worker does not get the Ctrl-C that its parent handles.
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", f"import {__name__} as w; w.serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=_KEEP_MEMORY
                | os.environ
                | _ONE_THREAD
                | {"PYTHONPATH": os.pathsep.join(sys.path), _MARK: "1"},
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # on Windows
            )
            self._all.append(process)
            return process


_resident = Workers()


def call_on_cluster(packed: bytes) -> Any:
    """Run a packed call on a Dask worker, in a process that lasts as long as that worker."""
    return _resident.call(packed)


def in_worker() -> bool:
    """Whether this process is a worker, which has one core and starts no further workers."""
    return _MARK in os.environ


def pack(function: Callable[..., Any], *arguments: Any) -> bytes:
    return bytes(cloudpickle.dumps((function, arguments)))


def serve() -> None:
    """A worker's main loop. It ends as soon as its parent does, also in the middle of a call."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a solver prints must stay out of the answers
    # On Windows, loading a library hangs while another thread waits on the standard input.
    orders = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    calls: SimpleQueue[bytes] = SimpleQueue()

    def listen() -> None:
        try:
            while True:
                calls.put(pickle.load(orders))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    with quick_imports():
        import_module("pmpc.simulation.run")
    for served in count():
        if served == 1:  # what the first call has loaded stays, and need not be searched again
            gc.collect()
            gc.freeze()
        try:
            function, arguments = pickle.loads(calls.get())
            answer = ("", function(*arguments))
        except Exception as error:
            answer = (explanation(error), None)
        pickle.dump(answer, answers)
        answers.flush()
