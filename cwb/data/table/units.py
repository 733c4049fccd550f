"""The unit, such as a subject or a state, that each group of a table belongs to."""

import numpy as np
import pandas as pd

from cwb.data.read.table import Table
from cwb.data.table.ids import spell_ids
from cwb.data.table.roles import Roles
from cwb.models.panel import FEWEST_UNITS
from cwb.predictors.times import names_a_time


def group_units(
    table: Table, roles: Roles, members: list[np.ndarray]
) -> tuple[str, np.ndarray | None]:
    """The name of the units' column, and a number for each group's unit if there are any.

    By default it is the first column of ``group`` that is no time, provided that its ids repeat.
    """
    if roles.cluster is False:
        return "", np.arange(len(members))
    others = (
        name
        for name in roles.group
        if not names_a_time(name) and table.written[name].cat.categories.dtype.kind != "M"
    )
    if not (name := str(roles.cluster or next(others, ""))):
        return "", None
    codes = table.written[name].cat.codes.to_numpy()
    for rows in members:
        if (differs := codes[rows] != codes[rows[0]]).any():
            first, second = (
                spell_ids(table.written[[name]], row) for row in (rows[0], rows[differs][0])
            )
            raise ValueError(
                f"Each response must belong to one unit, but one has rows of both {first} and "
                f"{second}. To keep the units apart, put {name!r} in group= (--group) too."
            )
    units, distinct = pd.factorize(codes[[rows[0] for rows in members]], sort=True)
    is_compared = name in roles.predictors and len(distinct) < FEWEST_UNITS
    if not roles.cluster and (is_compared or len(distinct) in (1, len(members))):
        return "", None
    return name, units
