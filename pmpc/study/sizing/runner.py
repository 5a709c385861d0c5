"""Answering the trials of a sizing: from memory, from its folder, or by a run."""

from math import inf
from typing import Any

from pmpc.basics.errors import PmpcError
from pmpc.scenario.scenario import Scenario
from pmpc.study.engine.pools import Pool
from pmpc.study.engine.work import Store, work
from pmpc.study.points import Fingerprinter, Point, Row
from pmpc.study.sizing.candidates import FORESIGHT, NONE, RatingShares
from pmpc.study.sizing.search import Trial
from pmpc.study.sizing.trials import trial_rows


class Runner:
    def __init__(
        self,
        base: Scenario,
        devices: RatingShares,
        events: dict[str, Row],
        pool: Pool,
        store: Store,
        bar: Any,
    ) -> None:
        """`events` gives each name the changes that make it the scenario's."""
        self._base, self.devices, self.events = base, devices, events
        self._pool, self._store, self._bar, self._printer = pool, store, bar, Fingerprinter()
        self._known: dict[str, Row] = {}
        self._lost: dict[str, list[int]] = {}  # by event, the devices that go with their machine
        self.log: list[Row] = []
        self.resumed = 0

    def scenario(self, trial: Trial) -> Scenario:
        candidate, rating_mw, event = trial
        if candidate is FORESIGHT:
            return self._base.replace(self.events[event])
        own = self.devices.changes(candidate, rating_mw, self._lost.get(event, []))
        return self._base.replace(self.events[event] | own)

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
        study = {
            "own": len(self._base.response),
            "sizes": self.devices.sizes.tolist(),
            "whole": trial.candidate is NONE or trial.rating_mw == inf,
            "bound": trial.candidate is FORESIGHT,
        }
        scenario = self.scenario(trial)
        return Point(study, scenario, "", self._printer(scenario, study))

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
        candidate, rating_mw, event = trial
        if candidate is NONE:
            self._lost[event] = row.get("lost", [])
        if candidate is not FORESIGHT:
            tried = {"scheme": candidate.scheme, "settings": candidate.settings}
            tried |= {"event": event, "status": row["status"], "reason": row["reason"]}
            self.log.append(
                tried | {"rating_mw": float(rating_mw), "holds": bool(row.get("holds"))}
            )
