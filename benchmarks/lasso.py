"""Time `Lasso` against scikit-learn's multi-task lasso on the same vectors and penalties.

Run from the checkout, with nothing else running: `python -m benchmarks.lasso`.
"""

import numpy as np
from sklearn.linear_model import MultiTaskLassoCV, lasso_path

import cwb
from benchmarks.tables import header, row
from benchmarks.timing import timed

RESPONSES, PREDICTORS, LEVELS = 100, 10, 100


def main() -> None:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(RESPONSES, PREDICTORS))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    draws = np.sort(rng.normal(size=(RESPONSES, LEVELS)))
    means = x[:, :1] - x[:, 1:2] + rng.normal(size=(RESPONSES, 1))
    y = cwb.Quantiles(means + (5 + x[:, 2:3]) * draws)
    vectors = np.asarray(y.values, float) / LEVELS**0.5
    vectors -= vectors.mean(axis=0)

    ours = timed(lambda: cwb.fit(x, y, cwb.Lasso()).model, 20)
    used = np.isfinite(ours.value.penalties)
    alphas, seconds = ours.value.penalties[used], np.median(ours.warm)
    peer = timed(lambda: MultiTaskLassoCV(alphas=alphas, cv=10).fit(x, vectors).coef_, 20)
    path = np.linalg.norm(lasso_path(x, vectors, alphas=alphas)[1], axis=0).T
    header("Penalties", "cwb ms", "scikit-learn takes", "Largest gap in the path")
    gap = abs(path - ours.value.path[used]).max()
    row(len(alphas), 1000 * seconds, np.median(peer.warm) / seconds, gap)


if __name__ == "__main__":
    main()
