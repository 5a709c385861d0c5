"""One row of a gap study as a file that anyone can check. docs/gap-studies.md gives its layout."""

from io import BytesIO
from typing import Any

import numpy as np

from pmpc.control.planner import Planner
from pmpc.control.plans import Plan
from pmpc.results.verify import cost_at, proved_bound
from pmpc.study.gaps.duality import MOST_DECISIONS, Multipliers, stated


def certificate_of(
    planner: Planner, best: Plan | None, relaxed: Plan | None, dual: Multipliers | None
) -> bytes | None:
    """Build a certificate from the dual bound's multipliers or the relaxation's, whichever prove
    more. Returns None past the size limit, or if no decision can meet some constraint."""
    form, unit = planner.condensed, planner.problem.cost_unit
    if len(form.columns) > MOST_DECISIONS or (whole := stated(planner)) is None:
        return None
    kept, size = np.isfinite(whole.lower) | np.isfinite(whole.upper), len(whole.free)
    arrays: dict[str, Any] = {
        "H": unit * form.qp.hessian.toarray(),
        "g": unit * form.qp.gradient,
        "c": unit * planner.constant,
        "A": whole.slots[kept],
        "lower": whole.lower[kept],
        "upper": whole.upper[kept],
        "U": whole.slots[:size] * planner.problem.has_stability_set,
        "f": whole.free,
        "G": whole.response,
        "low": whole.thresholds[0],
        "high": whole.thresholds[1],
        "z": best.decisions[form.columns] if best else np.zeros(0),
    }
    arrays["cost"] = cost_at(arrays, arrays["z"]) if best else np.inf
    prices = np.zeros(len(kept))
    if relaxed is not None and relaxed.multipliers is not None:
        prices = relaxed.multipliers
    own = Multipliers(
        np.maximum(-prices, 0) * np.isfinite(whole.lower),
        np.maximum(prices, 0) * np.isfinite(whole.upper),
        *np.zeros((2, size)),
    )
    offers = [
        arrays | each._replace(on_lower=each.on_lower[kept], on_upper=each.on_upper[kept])._asdict()
        for each in (Multipliers(*(unit * m for m in found)) for found in (own, dual) if found)
    ]
    bounds = [proved_bound(each) for each in offers]
    file = BytesIO()
    np.savez_compressed(file, **offers[int(np.argmax(bounds))], bound=max(bounds))
    return file.getvalue()
