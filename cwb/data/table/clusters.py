"""Noticing that groups pool clusters, such as schools, that were probably meant to stay apart."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cwb.phrases import counted

_UNIT = re.compile(
    r"\w*id|ident\w*|subj\w*|patient|participant|person|individual|respondent|user|donor|name|unit"
    r"|sch(ool)?|class(room)?|teacher|clinic|hospital|cent(er|re)|site|station|firm|company|store"
    r"|household|family|village|city|district|county|state|country|cluster"
    r"|animal|mouse|rat|litter|herd|plot|batch|well"
)
_FEWEST_CLUSTERS = 6
# A column of few whole numbers called "school" may well count years of schooling.
_FEWEST_SCATTERED = 25


def may_name_units(name: str) -> bool:
    """Whether a column is named like an id or a unit, as ``schoolId`` and ``clinic_no`` are."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return any(map(_UNIT.fullmatch, words))


def note_pooled_clusters(
    unused: pd.DataFrame, members: Sequence[np.ndarray], fewest: int, notes: list[str]
) -> None:
    """Point out a column whose values each lie within one group, and could be groups themselves."""
    for name, column in unused.items():
        # Lists, records and measurements are not ids.
        try:
            cluster, ids = pd.factorize(column.iloc[np.concatenate(members)])
        except (TypeError, NotImplementedError):
            continue
        if any(isinstance(value, float) and value % 1 for value in ids[:50].tolist()):
            continue
        group = np.repeat(np.arange(len(members)), list(map(len, members)))
        is_known = (cluster >= 0) & ~np.isin(cluster, np.flatnonzero(ids.isin(["", "NA"])))
        cluster, group = pd.factorize(cluster[is_known])[0], group[is_known]
        sizes = np.bincount(cluster)
        are_sorted = np.count_nonzero(np.diff(cluster)) < 1.1 * sizes.size
        least = _FEWEST_CLUSTERS if are_sorted or "id" in name.lower() else _FEWEST_SCATTERED
        is_nested = pd.unique(cluster * len(members) + group).size == sizes.size
        if is_nested and sizes.size >= max(least, 2 * len(members)) and np.median(sizes) >= fewest:
            notes.append(
                f"Pooled the {sizes.size:,} values of {name!r} into "
                f"{counted(len(members), 'group')}, each value within one. If they are subjects, "
                f"schools or the like, group={name!r} (--group) gives each its own response."
            )
            return
