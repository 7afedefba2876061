"""The last day's covariance from the cvxcovariance package, which runs in an environment of its own.

python benchmarks/iewma_peer.py TASK.json RETURNS.npy OUT.npy
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from cvx.covariance.combination import from_ewmas
from cvx.covariance.regularization import em_regularize_covariance, regularize_covariance


def main(task: str, source: str, out: str) -> None:
    recipe = json.loads(Path(task).read_text())
    returns = pd.DataFrame(100 * np.load(source))  # The solver prefers percent.
    combined = from_ewmas(
        returns, recipe["pairs"], recipe["first_days"], 2 * returns.shape[1], recipe["clip"]
    )
    (result,) = combined.solve(recipe["window"], returns.index[-1:], solver="CLARABEL")
    covariance = result.covariance
    if recipe["rank"]:
        start = dict(regularize_covariance({0: covariance}, recipe["rank"], low_rank_format=True))
        ((_, fit),) = em_regularize_covariance({0: covariance}, start)
        covariance = fit.F @ fit.F.T + np.diag(fit.d)
    np.save(out, covariance / 100**2)


if __name__ == "__main__":
    main(*sys.argv[1:])
