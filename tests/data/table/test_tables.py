import numpy as np
import pandas as pd
import polars as pl
import pytest

import cwb
from cwb.data.notes import DataWarning
from cwb.data.table.tables import group_table
from cwb.predictors import queries
from cwb.predictors.schema import Schema


@pytest.fixture
def people():
    rng = np.random.default_rng(0)
    age = rng.integers(20, 70, 600)
    return pd.DataFrame(
        {
            "Age": age,
            "sex": rng.choice(["female", "male"], 600),
            "day": pd.Timestamp("2018-01-01") + pd.to_timedelta(rng.integers(0, 1095, 600), "D"),
            "low": 0.2 * age + rng.normal(0, 5, 600),
            "high": 0.5 * age + rng.normal(0, 8, 600),
            "w": rng.uniform(1, 9, 600),
        }
    )


def means(table):
    return np.asarray(table.y.values, dtype=float).mean(axis=1)


def test_bins_have_the_weighted_means_of_their_rows(people):
    edges = [30, 40, 55, 65]
    table = group_table(people, "age", "HIGH", bins=edges, weight="w")
    total = np.histogram(people.Age, edges, weights=people.w)[0]
    for found, column in [(table.x, people.Age), (means(table), people.high)]:
        expected = np.histogram(people.Age, edges, weights=people.w * column)[0] / total
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert (table.x.names, table.y.names) == (("Age",), ("high",))
    assert table.notes == (f"Dropped {600 - table.rows_used} rows outside the bins' edges.",)
    equal = group_table(people, "age", "high", bins=7)
    assert equal.sizes.tolist() == np.histogram(people.Age, 7)[0].tolist()


def test_periods_and_months(people):
    yearly = group_table(people, "day", "low", period="year", months=[12, "Jan"])
    winter = people[people.day.dt.month.isin([1, 12])]
    assert yearly.x.tolist() == [2018, 2019, 2020]
    np.testing.assert_allclose(means(yearly), winter.groupby(winter.day.dt.year).low.mean(), 1e-6)

    monthly = group_table(people, "day", "low", period="month", at=["2018-02"])
    assert len(monthly.x) == 36
    assert monthly.at[0] == monthly.x[1] == 2018 + 31 / 365
    for options in ({"period": "monthofyear"}, {"period": "month", "at": ["1", "7"]}):
        assert group_table(people, "day", "low", **options).x.tolist() == list(range(1, 13))
    seasonal = group_table(people, "day", "low", period="dayofyear", bins=4, at="2021-02-01")
    assert seasonal.sizes.tolist() == np.histogram(people.day.dt.day_of_year, 4)[0].tolist()
    assert seasonal.at.tolist() == [32]


@pytest.mark.parametrize(
    "spell",
    [
        lambda day: day.dt.strftime("%Y%m%d").astype(int),
        lambda day: day.dt.strftime("%Y%m%d%H").astype(int),
        lambda day: day.dt.strftime("%Y-%m"),
        lambda day: day.dt.date,
        lambda day: (day - pd.Timestamp("1899-12-30")).dt.days,
        lambda day: (day - pd.Timestamp("1970-01-01")).dt.total_seconds(),
    ],
)
def test_dates_in_other_forms_give_the_same_groups(people, spell):
    plain, spelt = (
        group_table(frame, "day", "low", period="month")
        for frame in (people, people.assign(day=spell(people.day)))
    )
    np.testing.assert_array_equal(spelt.x, plain.x)
    np.testing.assert_array_equal(spelt.sizes, plain.sizes)


@pytest.mark.parametrize(
    ("where", "query"),
    [
        ("age>=30", "Age >= 30"),
        (["age < 50.5", "low>-1e0"], "Age < 50.5 and low > -1"),
        ("SEX = 'Female'", "sex == 'female'"),
        ("sex!=male", "sex != 'male'"),
        ("day<=2019", "day < '2020-01-01'"),
        ("day>2019-06", "day >= '2019-07-01'"),
        ("day>=2019-06-15", "day >= '2019-06-15'"),
    ],
)
def test_conditions_keep_the_rows_that_pandas_keeps(people, where, query):
    table = group_table(people, "age", "low", bins=2, where=where)
    assert table.rows_used == len(people.query(query))


def test_conditions_are_never_run(people, tmp_path):
    for text in ("age>open({!r}, 'w')", "open({!r}, 'w')>0", "open({!r}, 'w')"):
        with pytest.raises(ValueError, match=r"condition|no column"):
            cwb.from_table(people, "age", "low", where=text.format(str(tmp_path / "made")))
    assert not list(tmp_path.iterdir())


def test_a_categorical_predictor_is_coded_for_the_global_model(people):
    table = group_table(pl.from_pandas(people), ["age", "sex"], "high", bins=5, at=["45,Male"])
    assert table.x.names == ("Age", "sex=female", "sex=male")
    design = np.asarray(table.x)
    expected = np.array([45, 0, 1]) @ np.linalg.lstsq(design, means(table))[0]
    np.testing.assert_allclose(cwb.weights(table.x, table.at) @ means(table), [expected], 1e-5)
    assert table.x.schema.table(table.at) == {"Age": [45], "sex": ["male"]}


def test_a_stray_spelling_joins_its_label_but_genotypes_stay_apart(people):
    typed = people.assign(sex=[people.sex[0].upper() + ".", *people.sex[1:]])
    table = group_table(typed, "sex", "low")
    assert table.sizes.tolist() == people.sex.value_counts().sort_index().tolist()
    table = group_table(people.assign(sex=["AA", "Aa", "aa"] * 200), "sex", "low")
    assert table.x.names == ("sex=AA", "sex=Aa", "sex=aa")
    assert "differ only in form" in table.notes[0]


def test_numerals_are_labels_where_the_frame_or_the_condition_says_so(people):
    graded = people.assign(grade=pd.Categorical([1, 2, 3] * 200), room=["1", "2", "2b"] * 200)
    table = group_table(graded, "grade", "low", where="room!=2b", at=[2])
    assert table.x.names == ("grade=1", "grade=2")
    assert table.at.tolist() == [[0, 1]]


def test_a_life_table_comes_in_through_its_counts():
    table = pd.DataFrame(
        {
            "year": [1990] * 4 + [2000] * 4,
            "age": [60, 70, 80, 90] * 2,
            "deaths": [2, 1, 1, 0, 0, 1, 1, 2],
        }
    )
    found = group_table(table, "year", "age", weight="deaths", levels=4)
    assert np.asarray(found.y.values).tolist() == [[60, 60, 70, 80], [70, 80, 90, 90]]


def test_dropped_rows_and_groups_are_counted_and_the_source_is_untouched():
    frame = pd.DataFrame(
        {"x": [1] * 5 + [2] * 4 + [3, np.nan], "y": [1, 2, 3, np.nan, -999, 4, 5, 6, np.inf, 7, 8]}
    )
    before = frame.copy()
    with pytest.warns(DataWarning) as caught:
        x, _ = cwb.from_table(frame, "x", "y")
    said = " ".join(str(warning.message) for warning in caught)
    assert "-999 in 'y'" in said
    assert "4 rows with missing or infinite values (x: 1, y: 3)" in said
    assert "1 group too small" in said
    assert caught[0].filename == __file__
    assert x.tolist() == [1, 2]
    pd.testing.assert_frame_equal(frame, before)


def test_the_grid_has_room_for_the_predictions(people):
    near, far = (
        group_table(people, "age", ["low", "high"], bins=5, at=at) for at in (None, [-100, 300])
    )
    low, high = far.y.grid.bounds[1]
    assert near.y.grid.bounds[1][1] < 100
    assert low < -50 - 3 * 8
    assert high > 150 + 3 * 8
    beyond = group_table(people, "age", ["low", "high"], bins=5, at=1e6)
    assert "does not reach" in beyond.notes[0]


@pytest.mark.parametrize("width", [1, 2])
def test_calgarys_januaries_keep_their_means_and_spreads(shared, width):
    path, columns = shared / "data" / "calgary_daily.csv", ["tmin_c", "tmax_c"][:width]
    table = group_table(path, "date", columns, period="year", months=1)
    days = pd.read_csv(path, parse_dates=["date"]).dropna(subset=columns)
    years = days[days.date.dt.month == 1].groupby(days.date.dt.year)[columns]
    np.testing.assert_allclose(table.y.mean(), years.mean(), atol=2e-3)
    variances = np.diagonal(table.y.covariance(), axis1=1, axis2=2)
    np.testing.assert_allclose(np.sqrt(variances), years.std(ddof=0), rtol=5e-3)


def parse_queries(at, names):
    x = np.full((2, len(names)), 2000.0)
    return queries.parse_queries(at, Schema.from_names(names, len(names)), x.squeeze())


def test_queries_in_every_spelling():
    assert parse_queries(["-5", 2.5, "2020-01-01"], ["t"]).tolist() == [-5, 2.5, 2020]
    assert parse_queries(["25,30", (45, 30)], ["a", "b"]).tolist() == [[25, 30], [45, 30]]
    assert parse_queries(np.array([25, 30]), ["a", "b"]).tolist() == [25, 30]
    assert parse_queries(["1,2"], ["a", "b"]).tolist() == [[1, 2]]
    levels = ["city=Bern", "city=Washington, DC"]
    assert parse_queries(["Washington, DC", "bern"], levels).tolist() == [[0, 1], [1, 0]]
    assert parse_queries([[0.5, 0.5]], levels).tolist() == [[0.5, 0.5]]
    for query, cause in [("2,5", "2 values"), ("nan", "finite"), ("01/02/2020", "2020-06-15")]:
        with pytest.raises(ValueError, match=cause):
            parse_queries([query], ["t"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"response": "hihg"}, "Did you mean 'high'"),
        ({"response": "sex"}, "must hold numbers"),
        ({"response": ["low", "LOW"]}, "named twice"),
        ({"predictor": "w"}, "600 groups, 0 of that size.*--bins"),
        ({"predictor": ["age", "sex"], "where": "sex==male"}, "'sex' is male in every group"),
        ({"predictor": "sex", "at": "mael"}, "Did you mean 'male'"),
        ({"period": "year"}, "holds dates"),
        ({"period": "week"}, "period must be"),
        ({"months": 13}, "1 to 12"),
        ({"bins": 0}, "2 or more"),
        ({"bins": 10**12}, "over the limit"),
        ({"where": "age>200"}, "No rows are left"),
        ({"where": "20<age<30"}, "one comparison"),
        ({"where": "sex>male"}, "only == and !="),
        ({"where": "sex==femal"}, "Did you mean 'female'"),
        ({"weight": "low"}, "negative"),
    ],
)
def test_bad_requests_are_named(people, options, cause):
    with pytest.raises(ValueError, match=cause):
        cwb.from_table(people, **{"predictor": "age", "response": "high", **options})


def test_a_stray_text_among_numbers_is_refused_until_it_is_declared_missing(tmp_path):
    path = tmp_path / "wind.csv"
    path.write_text("Gusts\n\nx,y\n1,40\n1,<31\n1,42\n1,43\n2,50\n2,51\n2,52\n")
    with pytest.raises(ValueError, match=r"'<31' in line 5.*--missing"):
        cwb.from_table(path, "x", "y")
    assert group_table(path, "x", "y", missing="<31").sizes.tolist() == [3, 3]
