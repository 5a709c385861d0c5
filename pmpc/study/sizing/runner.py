"""Answering the trials of a sizing: from memory, from its folder, or by a run."""

from contextlib import suppress
from math import inf, nan
from typing import Any

from pmpc.basics.errors import PmpcError
from pmpc.study.engine.pools import Pool
from pmpc.study.engine.work import PointCache, work
from pmpc.study.points import Fingerprinter, Point, Row
from pmpc.study.sizing.candidates import FORESIGHT, NONE, RatingShares
from pmpc.study.sizing.events import Event
from pmpc.study.sizing.search import Asking, Trial
from pmpc.study.sizing.trial_run import Asked
from pmpc.study.sizing.trials import trial_rows


class Runner:
    def __init__(
        self,
        devices: RatingShares,
        events: dict[str, Event],
        pool: Pool,
        store: PointCache,
        bar: Any,
    ) -> None:
        self.devices, self.events = devices, events
        self._pool, self._store, self._bar, self._printer = pool, store, bar, Fingerprinter()
        self._known: dict[str, Row] = {}
        self._alone: dict[str, Row] = {}  # by event, its run without storage
        self.log: list[Row] = []
        self.resumed = 0

    def without_storage(self) -> dict[str, Row]:
        """Run each event without storage. Call this before any other trial."""
        rows = self.answer([Trial(NONE, 0, event, for_good=True) for event in self.events])
        self._alone = dict(zip(self.events, rows, strict=True))
        return self._alone

    def carry_out(self, search: Asking[None]) -> None:
        with suppress(StopIteration):
            trials = next(search)
            while True:
                trials = search.send(self.answer(trials))

    def answer(self, trials: list[Trial]) -> list[Row]:
        points = [self._point(trial) for trial in trials]
        fresh = {
            point.fingerprint: (point, trial)
            for point, trial in zip(points, trials, strict=True)
            if point.fingerprint not in self._known
        }
        self._work_out([point for point, _ in fresh.values()])
        for key, (_, trial) in fresh.items():
            self._note(trial, self._known[key])
        return [self._known[point.fingerprint] for point in points]

    def _point(self, trial: Trial) -> Point:
        candidate, scenario = trial.candidate, self.events[trial.event].scenario
        alone = {} if candidate is NONE else self._alone[trial.event]
        asked = Asked(
            own=len(scenario.response),
            sizes=self.devices.sizes.tolist(),
            bound=candidate is FORESIGHT,
            whole=candidate is NONE or trial.rating_mw == inf,
            for_good=trial.for_good,
            to_its_end=trial.to_its_end or (trial.for_good and candidate.storage is not None),
        )._asdict()
        if candidate is not FORESIGHT:
            lost = alone.get("lost", [])  # the devices that go with their machine
            scenario = self.devices.equip(scenario, candidate, trial.rating_mw, lost)
        if candidate.storage:
            scenario = candidate.storage.fitted_to(scenario, has_units=bool(candidate.unit))
        return Point(asked, scenario, "", self._printer(scenario, asked))

    def _work_out(self, points: list[Point]) -> None:
        calls = []
        for point in points:
            if (kept := self._store.read(point.fingerprint)) is None:
                calls.append((point, (trial_rows, point.scenario, point.values)))
            else:
                self._known[point.fingerprint], self.resumed = kept[0], self.resumed + 1
        self._bar.total = (self._bar.total or 0) + len(calls)
        for point, [row] in work(calls, self._pool, self._store):
            self._known[point.fingerprint] = row
            self._bar.update()
        if any(point.fingerprint not in self._known for point in points):
            raise KeyboardInterrupt

    def _note(self, trial: Trial, row: Row) -> None:
        if row["status"] == "crashed":
            raise PmpcError(f"a run has crashed, so the search cannot go on: {row['reason']}")
        if (candidate := trial.candidate) is not FORESIGHT:
            self.log.append(
                {
                    "scheme": candidate.scheme,
                    "settings": candidate.settings,
                    "event": trial.event,
                    "status": row["status"],
                    "reason": row["reason"],
                    "rating_mw": float(trial.rating_mw),
                    "holds": bool(row.get("holds")),
                    "for_good": trial.for_good,
                    "binding": row.get("binding", ""),
                    "followed_s": row.get("followed_s", nan),
                    "storage_mwh": candidate.storage.energy_mwh if candidate.storage else nan,
                }
            )
