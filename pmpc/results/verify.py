"""Checks the certificates of a gap study, with numpy alone. Run it as: python verify.py FOLDER

Each states: least ½ zᵀ H z + gᵀ z + c, with lower ≤ A z ≤ upper, u = U z, ω = f + G z,
u (ω − low) ≤ 0 and u (ω − high) ≤ 0. Its plan z bounds that least cost from above. Its multipliers
bound it from below: with them, the constraints can only lower the cost of a point that keeps them.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

Arrays = dict[str, Any]
MULTIPLIERS = ("on_lower", "on_upper", "on_low", "on_high")
NO_BOUND = "proves no lower bound"
MISS = 1e-6  # by which a plan may miss a constraint
CLOSE = 1e-9  # relative, between a figure that is claimed and the one that is found here


def cost_at(x: Arrays, z: Any) -> float:
    return float(z @ x["H"] @ z / 2 + x["g"] @ z + x["c"])


def miss_at(x: Arrays, z: Any) -> float:
    """By how much a plan misses its worst constraint."""
    rows, u, w = x["A"] @ z, x["U"] @ z, x["f"] + x["G"] @ z
    products = np.maximum(u * (w - x["low"]), u * (w - x["high"])) / (1 + np.abs(u))
    return float(np.concatenate([x["lower"] - rows, rows - x["upper"], products, [0]]).max())


def proved_bound(x: Arrays) -> float:
    """The least value of the cost plus each constraint times its multiplier; −∞ if it has none."""
    on_lower, on_upper, on_low, on_high = (x[name] for name in MULTIPLIERS)
    coupling = (x["U"].T * (on_low + on_high)) @ x["G"]
    hessian = (x["H"] + x["H"].T) / 2 + coupling + coupling.T
    gradient = x["g"] + (on_upper - on_lower) @ x["A"]
    gradient += (on_low * (x["f"] - x["low"]) + on_high * (x["f"] - x["high"])) @ x["U"]
    constant = x["c"] + on_lower[on_lower > 0] @ x["lower"][on_lower > 0]
    constant -= on_upper[on_upper > 0] @ x["upper"][on_upper > 0]
    rounding = len(hessian) * np.finfo(float).eps * np.diag(np.abs(hessian.diagonal()))
    try:
        half = np.linalg.solve(np.linalg.cholesky(hessian - rounding), gradient)
    except np.linalg.LinAlgError:  # it is not convex
        return -np.inf
    return float(constant - half @ half / 2)


def claim_of(file: Path) -> str:
    """What the file proves. Raises an error if it does not prove what it claims."""
    with np.load(file, allow_pickle=False) as loaded:
        x = {name: loaded[name].astype(float) for name in loaded.files}
    if not all((x[name] >= 0).all() and np.isfinite(x[name]).all() for name in MULTIPLIERS):
        raise ValueError("a multiplier is negative, or not finite")
    bound, proved = float(x["bound"]), proved_bound(x)
    if not (bound <= proved or bound - proved <= CLOSE * (abs(bound) + abs(x["c"])) < np.inf):
        raise ValueError(
            f"it claims a bound of {bound:.9g}, and its multipliers prove {proved:.9g}"
        )
    if not x["z"].size and x.get("cost", np.inf) == np.inf:
        return (
            f"no plan costs less than {bound:.7g}; it holds none" if bound > -np.inf else NO_BOUND
        )
    if not (miss := miss_at(x, x["z"])) <= MISS:
        raise ValueError(f"its plan misses a constraint by {miss:.2g}")
    cost = cost_at(x, x["z"])
    if not abs(cost - x.get("cost", cost)) <= CLOSE * (abs(cost) + abs(x["c"])):
        raise ValueError(f"its plan costs {cost:.9g}, and not {x['cost']:.9g}")
    if bound == -np.inf:
        return f"{NO_BOUND}; its plan costs {cost:.7g}"
    within = max(cost - bound, 0) / abs(cost) if cost else 0.0
    return f"the least cost lies between {bound:.7g} and {cost:.7g}, within {within:.3%}"


def verify(path: Path) -> int:
    """The exit status: 1 if a certificate fails, and 2 if there is none."""
    found = [path] if path.is_file() else [*path.glob("*.npz"), *path.glob("certificates/*.npz")]
    if not found:
        print(f"{path}: no certificate is there; see `pmpc gap --certificates`", file=sys.stderr)
        return 2
    failed = unbounded = 0
    for file in sorted(found, key=lambda each: (len(each.name), each.name)):
        try:
            with np.errstate(all="ignore"):
                claim = claim_of(file)
            print(f"{file.name}: {claim}")
            unbounded += claim.startswith(NO_BOUND)
        except Exception as error:  # whatever is wrong with a file, it proves nothing
            print(f"{file.name}: FAILS: {error}")
            failed += 1
    print(f"{len(found) - failed - unbounded} of {len(found)} certificates hold.")
    if unbounded:
        print(f"{unbounded} of them {'proves' if unbounded == 1 else 'prove'} no lower bound.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(verify(Path(sys.argv[1])))
