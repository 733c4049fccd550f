import numpy as np
import pandas as pd
import pytest

import cwb
from cwb.result import closed_form


def corners(names, offset=0.0):
    """Half at (0, 0) and half at (2, 6); then half at (0, 6) and half at (2, 0)."""
    mass = np.zeros((2, 3, 4))
    mass[0, 0, 0] = mass[0, 2, 3] = mass[1, 0, 3] = mass[1, 2, 0] = 1
    grid = cwb.Grid([(offset, offset + 2), (0, 6)], (3, 4))
    return closed_form(cwb.Densities(mass, grid, names=names), (2,))


def test_a_table_has_queries_moments_and_diagnostics():
    table = corners(["a", "b"], offset=1e9).to_pandas(pd.DataFrame({"age": [30, 40]}))
    assert table.iloc[:, :7].to_dict("list") == {
        "age": [30, 40],
        "mean_a": [1e9 + 1] * 2,
        "mean_b": [3, 3],
        "sd_a": [1, 1],
        "sd_b": [3, 3],
        "corr_a_b": [1, -1],
        "converged": [True, True],
    }


def test_a_data_set_is_indexed_by_the_columns():
    data = corners(["a", "b"]).to_xarray({"age": [30, 40]}).swap_dims(item="age")
    assert data["mass"].sel(age=40, a=2, b=0) == 0.5
    assert data["density"].sel(age=30, a=2, b=6) == 0.25
    assert data["covariances"].sel(age=40, column="a", other_column="b") == -3


def test_names_that_clash_lose_no_column():
    result = corners(["mass", "mass"])
    table = result.to_pandas({"edge": [7, 8]})
    assert table["edge_"].tolist() == [7, 8]
    assert table[["mean_mass", "mean_mass_", "edge"]].iloc[0].tolist() == [1, 3, 0]
    assert result.to_xarray({"edge": [7, 8]})["mass"].dims == ("item", "mass_", "mass__")


def test_single_items_distances_and_maps():
    y = cwb.Quantiles([[0, 1], [2, 3]])
    single = cwb.barycenter(y, [0.5, 0.5])
    assert single.to_pandas([4, 5]).loc[0, ["x1", "x2", "mean_y"]].tolist() == [4, 5, 1.5]
    assert single.to_xarray(4)["quantiles"].sel(level=0.75) == 2
    distances = cwb.squared_distance(y[:, None], y)
    assert distances.to_pandas()["value"].unstack().to_numpy().tolist() == [[0, 4], [4, 0]]
    moved = cwb.transport_map(y[0], y[1])
    assert moved.to_xarray()["value"].to_numpy().tolist() == [2, 3]
    with pytest.raises(ValueError, match="use to_xarray"):
        moved.to_pandas()
    with pytest.raises(ValueError, match="3 queries, but there are 4 items"):
        distances.to_pandas([1, 2, 3])


def test_samples_give_their_points():
    points = [[[0, 0], [2, 6]], [[1, 5]]]
    result = closed_form(cwb.Samples(points, names=["a", "b"]), (2,))
    table = result.to_pandas()[["mean_a", "mean_b", "sd_b"]]
    assert table.to_numpy().tolist() == [[1, 3, 3], [1, 5, 0]]
    data = result.to_xarray({"point": [30, 40]})
    assert data["point_"].to_numpy().tolist() == [30, 40]
    rows = data["points"].to_dataset("column").assign(mass=data["mass"]).to_dataframe()
    rows = rows.query("mass > 0")[["point_", "a", "b", "mass"]]
    assert rows.to_numpy().tolist() == [[30, 0, 0, 0.5], [30, 2, 6, 0.5], [40, 1, 5, 1]]
