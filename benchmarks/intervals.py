"""Confidence intervals by the bootstrap."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats


def interval(*samples: Any, statistic: Callable[..., Any] = np.mean) -> str:
    """A statistic of some paired samples, and its 95% confidence interval. Pairs that are not
    finite are left out."""
    table = np.array(samples, dtype=float)
    table = table[:, np.isfinite(table).all(axis=0)]
    if table.shape[1] < 2:
        return "–"
    options = {"paired": True, "vectorized": False, "n_resamples": 2000, "method": "percentile"}
    found = stats.bootstrap(tuple(table), statistic, random_state=0, **options)
    low, high = found.confidence_interval
    return f"{statistic(*table):.3g} ({low:.3g} to {high:.3g})"


def rank_correlation(first: Any, second: Any) -> float:
    return float(np.corrcoef(stats.rankdata(first), stats.rankdata(second))[0, 1])
