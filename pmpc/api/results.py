"""The public results: plain data that can print, plot and save itself."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pmpc.basics.errors import PmpcError
from pmpc.files.output import Locked, remove, spare_folder, write_files
from pmpc.report.terminal import result_text
from pmpc.results.data import (
    Data,
    GapData,
    MarginsData,
    PaperData,
    RunData,
    SizeData,
    SweepData,
    tables_of,
)
from pmpc.results.folder import read_data, write_data, written_before

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Data):
    """matplotlib is slow to load, so it is imported only for a plot."""

    def figures(self) -> "dict[str, Figure]":
        """The plots of the report, by name."""
        from pmpc.report.figures import figures_of

        return figures_of(self)

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> None:
        """Write the summary as JSON, each table as CSV and, with `report`, a page and its plots."""
        target = Path(folder)
        try:
            self._save(target, report)
        except Locked as locked:
            spare = spare_folder(target)
            self._save(spare, report)
            raise PmpcError(f"{locked}; the results are in {spare} instead") from None

    def _save(self, folder: Path, report: bool) -> None:
        earlier = written_before(folder, self)
        write_data(self, folder)  # first, as the report can be drawn again from it
        remove(
            folder,
            earlier
            - {f"{name}.csv" for name, table in tables_of(self).items() if len(table.columns)},
        )
        if report:
            from pmpc.report.html import report_files

            write_files(folder, report_files(self))

    def __repr__(self) -> str:
        return result_text(self)


class RunResult(RunData, Result):
    """A closed-loop run."""


class GapResult(GapData, Result):
    """A gap study."""


class SweepResult(SweepData, Result):
    """A sweep of runs or of gap studies."""


class PaperResult(PaperData, Result):
    """The paper's simulations."""


class SizeResult(SizeData, Result):
    """A sizing of storage."""


class MarginsResult(MarginsData, Result):
    """The margins of the linear loop."""


def load_result(path: str | os.PathLike[str]) -> Any:
    """The result last saved in a folder, or the one that a given JSON file belongs to."""
    kinds = RunResult, GapResult, SweepResult, SizeResult, MarginsResult, PaperResult
    return read_data(path, kinds)
