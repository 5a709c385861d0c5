"""The public results: plain data that can print, plot and save itself."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pmpc.basics.errors import PmpcError
from pmpc.files.output import Locked, remove, spare_folder, write_files
from pmpc.report.notebook import result_html
from pmpc.report.terminal import result_text
from pmpc.results.data import (
    Data,
    GapData,
    MarginsData,
    PaperData,
    ReplayData,
    RunData,
    SizeData,
    SweepData,
    tables_of,
)
from pmpc.results.folder import read_data, write_data, written_before

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Data):
    """The base of all results, which prints, plots and saves them.

    matplotlib is slow to load, so it is imported only for a plot."""

    def figures(self, width_in: float | None = None) -> "dict[str, Figure]":
        """Draw the plots of the report, to show or edit them yourself.

        Args:
            width_in: A width in inches, such as 3.5 for a journal's column. The plots then take
                your own matplotlib style, and narrow ones have their panels stacked.

        Returns:
            A dict of matplotlib figures, by the name of the plot.
        """
        from pmpc.report.figures import figures_of

        return figures_of(self, width_in)

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> None:
        """Write the summary as JSON and each table as CSV, for `load_result` to read back.

        Args:
            folder: The folder to write to.
            report: Whether to also write the HTML report and its plots.

        Returns:
            None.

        Raises:
            PmpcError: If a file is locked. The results then go to another folder, which the
                message names.
        """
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

    def _repr_html_(self) -> str:
        return result_html(self)


class RunResult(RunData, Result):
    """The result of `pmpc.run`: a closed-loop run. docs/results.md lists its tables."""


class GapResult(GapData, Result):
    """The result of `pmpc.gap`: the costs of Q_cvx and Q_disc at each state studied."""


class SweepResult(SweepData, Result):
    """The result of `pmpc.sweep`: many runs or gap studies in one table."""


class PaperResult(PaperData, Result):
    """The result of `pmpc.paper`: the paper's simulations, compared with its figures."""


class SizeResult(SizeData, Result):
    """The result of `pmpc.size`: the storage rating and energy that each scheme needs."""


class MarginsResult(MarginsData, Result):
    """The result of `pmpc.margins`: the stability margins of the linearized loop."""


class ReplayResult(ReplayData, Result):
    """The result of `pmpc.replay`: the commands that a controller gives for recorded readings."""


def load_result(path: str | os.PathLike[str]) -> Any:
    """Read back a result that `save` or the command line wrote.

    Args:
        path: A folder, from which the result saved last is read, or a result's JSON summary file.

    Returns:
        A result of the class that was saved, such as `RunResult` or `SweepResult`.

    Example:
        >>> scenario = pmpc.load_scenario("paper-ieee9", {"simulation.duration_s": 0.5})
        >>> pmpc.run(scenario).save("short", report=False)
        >>> pmpc.load_result("short").summary["status"]
        'complete'
    """
    kinds = RunResult, GapResult, SweepResult, SizeResult, MarginsResult, PaperResult, ReplayResult
    return read_data(path, kinds)
