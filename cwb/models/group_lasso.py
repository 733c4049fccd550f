"""The path of a group lasso with many outputs, for several folds at once. It runs in NumPy.

It minimises ``Σ_i m_i |v_i - z_i B|² / 2 + λ Σ_g |B_g|``, where the masses m sum to 1, and B_g
holds the rows of one group of columns.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_MOST_STEPS = 5000


class Problem(NamedTuple):
    """Least squares under each fold's masses, with everything centred under those.

    Attributes:
        points: The outputs, along the only directions that the columns can explain.
        beyond: Each one's squared length in the other directions.
        groups: The ascending number of each column's group.
        products: Those of the columns and the outputs, under the masses.
    """

    columns: Float[np.ndarray, "folds n q"]
    points: Float[np.ndarray, "folds n c"]
    beyond: Float[np.ndarray, "folds n"]
    masses: Float[np.ndarray, "folds n 1"]
    groups: Int[np.ndarray, " q"]
    products: Float[np.ndarray, "folds q c"]

    @classmethod
    def of(
        cls, columns: np.ndarray, points: np.ndarray, masses: np.ndarray, groups: np.ndarray
    ) -> "Problem":
        # Directions that hold only rounding would add work.
        basis, spreads, _ = np.linalg.svd(points, full_matrices=False)
        points = (basis * spreads)[:, spreads >= 1e-6 * spreads[0]]
        masses = (masses / masses.sum(axis=1, keepdims=True))[..., None]
        columns, points = (each - masses.mT @ each for each in (columns, points))
        weighted, squares = (masses * columns).mT, (points**2).sum(axis=2)
        if points.shape[2] > len(groups):
            points = points @ np.linalg.qr((weighted @ points).mT)[0]
        beyond = squares - (points**2).sum(axis=2)
        return cls(columns, points, beyond, masses, groups, weighted @ points)

    def residuals(self, slopes: Float[np.ndarray, "folds q c"]) -> Float[np.ndarray, "folds n c"]:
        used = slopes.any(axis=(0, 2))
        return self.points - self.columns[..., used] @ slopes[:, used]

    def solved(self, slopes: np.ndarray, penalty: float, tol: float) -> np.ndarray:
        """From these ``slopes``. Only the groups in use, and those that would enter, take part."""
        slopes, used = slopes.copy(), lengths(slopes, self.groups).any(axis=0)
        is_solved = not used.any()
        while True:
            pulls = self.columns.mT @ (self.masses * self.residuals(slopes))
            entering = ~used & (lengths(pulls, self.groups) > penalty).any(axis=0)
            if is_solved and not entering.any():
                return slopes
            used, is_solved = used | entering, True
            task = np.sqrt(self.masses) * self.columns[..., used], self.products[:, used]
            groups = np.unique_inverse(self.groups[used])[1]
            slopes[:, used] = _descended(*task, groups, slopes[:, used], penalty, tol)


def lengths(
    rows: Float[np.ndarray, "folds q c"], groups: np.ndarray
) -> Float[np.ndarray, "folds q"]:
    """The length of the group that each row belongs to."""
    squares = np.einsum("fqc,fqc->fq", rows, rows)
    if groups[-1] + 1 < len(groups):
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        squares = np.add.reduceat(squares, starts, axis=1)[:, groups]
    return np.sqrt(squares)


def _descended(
    columns: np.ndarray,
    products: np.ndarray,
    groups: np.ndarray,
    slopes: np.ndarray,
    penalty: float,
    tol: float,
) -> np.ndarray:
    """Accelerated proximal steps, whose momentum is dropped whenever it points uphill."""
    is_wide = columns.shape[2] > columns.shape[1]
    gram = columns @ columns.mT if is_wide else columns.mT @ columns
    step = 1 / np.linalg.eigvalsh(gram)[:, -1].max()
    ahead, run, cut = slopes, 0, step * penalty
    for _ in range(_MOST_STEPS):
        moved = ahead + step * (
            products - (columns.mT @ (columns @ ahead) if is_wide else gram @ ahead)
        )
        moved *= (1 - cut / np.maximum(lengths(moved, groups), cut))[..., None]
        downhill, change, slopes = moved - ahead, moved - slopes, moved
        if abs(downhill).max() <= tol * cut:
            break
        run = run + 1 if np.vdot(downhill, change) > 0 else 0
        ahead = slopes + run / (run + 3) * change
    return slopes
