"""A time limit for QP solvers that come from the user, and may have none of their own."""

from concurrent.futures import Future
from threading import Thread

from pmpc.basics.arrays import Floats
from pmpc.solvers.qp import DenseQp, QpAnswer, QpFactory, QpSolver


def watched(factory: QpFactory) -> QpFactory:
    def make(qp: DenseQp, limit_s: float) -> QpSolver:
        return _Watched(factory(qp, limit_s), limit_s)

    return make


class _Watched:
    """Runs each solve in a thread, and waits for it only until the time limit.

    A thread cannot be stopped, so a stalled one is left behind and its solver gets no work.
    """

    def __init__(self, solver: QpSolver, limit_s: float) -> None:
        self._solver, self._limit_s = solver, limit_s
        self._latest: Future[QpAnswer] | None = None

    def solve(self, lower: Floats, upper: Floats) -> QpAnswer:
        if self._latest is not None and not self._latest.done():
            return QpAnswer("still stalled in an earlier solve")
        answer = self._latest = Future()

        def work(lower: Floats, upper: Floats) -> None:
            try:
                answer.set_result(self._solver.solve(lower, upper))
            except Exception as error:
                answer.set_exception(error)

        Thread(target=work, args=(lower.copy(), upper.copy()), daemon=True).start()
        try:
            return answer.result(self._limit_s)
        except TimeoutError:
            return QpAnswer("time limit reached")
