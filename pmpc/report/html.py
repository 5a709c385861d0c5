"""The self-contained page: no script, and no request to anything outside it."""

import base64
import io

from jinja2 import Environment, PackageLoader, StrictUndefined

from pmpc.basics.version import VERSION
from pmpc.files.output import to_json
from pmpc.report.figures import figures_of
from pmpc.report.terminal import page_of
from pmpc.results.data import Data

_DOTS_PER_INCH = 150


def report_files(result: Data) -> dict[str, str | bytes]:
    """Each plot as a PNG file, and report.html with all of them inside."""
    pictures = {}
    for name, figure in figures_of(result).items():
        file = io.BytesIO()
        figure.savefig(file, dpi=_DOTS_PER_INCH, format="png", metadata={"Software": None})
        pictures[name] = file.getvalue()
    environment = Environment(
        loader=PackageLoader("pmpc.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    scenario = result.summary.get("scenario")
    page = environment.get_template("report.html").render(
        page=page_of(result),
        pictures={name: base64.b64encode(data).decode() for name, data in pictures.items()},
        scenario=scenario and to_json(scenario),
        versions={"pmpc": VERSION} | result.summary["solvers"],
    )
    return {f"{name}.png": data for name, data in pictures.items()} | {"report.html": page}
