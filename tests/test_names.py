"""Queries are matched to the predictors by name, wherever they are taken."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest

import cwb
from cwb.data.notes import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
MALE = np.arange(12) % 2
X = pd.DataFrame(
    {
        "age": RNG.uniform(20, 80, 12),
        "bmi": RNG.uniform(18, 35, 12),
        "sex=f": 1 - MALE,
        "sex=m": MALE,
    }
)
Y = cwb.Quantiles((X @ [1, 10, 0, 100]).to_numpy()[:, None] + [-1, 1])
FIT = cwb.fit(X, Y)


def mean_at(at, fit=FIT):
    return cwb.predict(fit, at).value.mean()[..., 0]


@pytest.mark.parametrize(
    ("at", "expected"),
    [
        ({"Sex": "M", "BMI": 20, "age": 40}, 340),
        ({"sex": ["m", "f"], "bmi": 20, "age": 40}, [340, 240]),
        ({"sex=m": 1, "sex=f": 0, "bmi": 20, "age": 40}, 340),
        (pd.DataFrame({"BMI": [20, 30], "sex": pd.Categorical(["m", "f"]), "age": 40}), [340, 340]),
        (pd.Series({"sex": "m", "bmi": 20, "age": 40}), 340),
        ([{"sex": "m", "bmi": 20, "age": 40}, {"age": 50, "sex": "f", "bmi": 20}], [340, 250]),
        ([40, 20, "m"], 340),
        ([[40, 20, "m"], [40, 20, "f"]], [340, 240]),
        (["40,20,m", "40,20,f"], [340, 240]),
        ("40,20,m", 340),
    ],
)
def test_every_way_to_write_a_query(at, expected):
    found = mean_at(at)
    assert found.shape == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"age": 40, "bmii": 20, "sex": "m"}, "'bmii'.*Did you mean 'bmi'"),
        ({"age": 40, "sex": "m"}, "has no 'bmi'"),
        ({"age": 40, "AGE": 4, "bmi": 20, "sex": "m"}, "'age' twice"),
        ({"age": 40, "bmi": 20, "sex": "x"}, "no label 'x'"),
        ({"age": [1, 2], "bmi": [1, 2, 3], "sex": "m"}, "differ in length"),
    ],
)
def test_a_partial_match_is_an_error(at, message):
    with pytest.raises(ValueError, match=message):
        cwb.predict(FIT, at)


def test_other_names_are_taken_by_position_with_a_warning():
    with pytest.warns(DataWarning, match="by position"):
        found = mean_at(pd.DataFrame({"years": [40], "index": [20], "gender": ["m"]}))
    np.testing.assert_allclose(found, [340], rtol=1e-5)


def test_named_values_may_be_traced():
    slope = jax.grad(lambda bmi: mean_at({"bmi": bmi, "age": 40, "sex": "f"}))(20.0)
    np.testing.assert_allclose(slope, 10, rtol=1e-4)


def test_everything_that_takes_queries_takes_names():
    at, rows = {"sex": "m", "BMI": [20, 90], "age": 40}, [[40, 20, 0, 1], [40, 90, 0, 1]]
    np.testing.assert_array_equal(cwb.weights(X, at), cwb.weights(X, rows))
    assert FIT.extrapolates(at).tolist() == FIT.extrapolates(rows).tolist()
    found = cwb.bootstrap(FIT, at, jax.random.key(0), resamples=39)
    np.testing.assert_allclose(found.estimate[:, 0], [340, 1040], rtol=1e-5)
    result = cwb.predict(FIT, at)
    assert result.to_pandas(at)["sex"].tolist() == ["m", "m"]
    labels = [
        text.get_text()
        for text in cwb.plot.quantiles(result, at, fit=FIT).findobj(
            lambda a: hasattr(a, "get_text")
        )
    ]
    assert any("bmi = 90, sex = m" in label for label in labels)


@pytest.mark.parametrize(
    "date",
    [
        "2021-01-01",
        "2021Q1",
        datetime.date(2021, 1, 1),
        pd.Timestamp("2021"),
        np.datetime64("2021-01-01", "ns"),
    ],
)
def test_dates_are_read_as_the_table_reader_reads_them(date):
    fit = cwb.fit(pd.Series([2019.0, 2020], name="date"), cwb.Quantiles([[0, 2], [1, 3]]))
    for at in (date, [date], {"Date": date}, pd.DataFrame({"date": [date]})):
        np.testing.assert_allclose(mean_at(at, fit), 3, atol=0.01)


def test_a_warning_names_the_query():
    fit = cwb.fit(X, cwb.Quantiles(np.outer(100 - X["age"], [-1, 1])))
    with pytest.warns(cwb.ExtrapolationWarning, match="age = 150, bmi = 20, sex = m"):
        cwb.predict(fit, [[40, 20, "m"], [150, 20, "m"]])


def test_unnamed_predictors_have_one_numbering():
    fit = cwb.fit(X.to_numpy()[:, :2], Y)
    summary = fit.summary()
    assert list(summary.tests) == summary.to_pandas().term.tolist() == ["x1", "x2"]
    np.testing.assert_array_equal(mean_at({"x2": 20, "x1": 40}, fit), mean_at([40, 20], fit))
    with pytest.raises(ValueError, match="column numbers from 0 to 1"):
        cwb.permutation_test(fit, jax.random.key(0), predictors="x1")


def test_rows_of_a_frame_keep_their_names():
    frame = pd.DataFrame({"bmi": [20, 30], "sex": ["m", "f"], "age": [40, 50]})
    rows = [row for _, row in frame.iterrows()]
    for at in (rows, list(frame.itertuples()), frame.to_records(index=False)):
        result = cwb.predict(FIT, at)
        np.testing.assert_allclose(result.value.mean()[:, 0], [340, 350], rtol=1e-5)
        assert result.to_pandas(at)["age"].tolist() == [40, 50]
    assert cwb.predict(FIT, rows[0]).to_pandas(rows[0])["sex"].tolist() == ["m"]


def test_a_traced_dict_has_no_order_to_fall_back_on():
    with pytest.raises(ValueError, match="not a predictor"):
        jax.jit(mean_at)({"c": 40.0, "b": 20.0, "a": 1.0, "d": 0.0})


def test_a_date_means_what_its_predictor_holds():
    y = cwb.Quantiles([[0, 2], [1, 3]])
    seasons = cwb.fit(pd.Series([2005, 2006], name="t"), y)
    np.testing.assert_allclose(mean_at(["2005-06", "2012/13"], seasons), [1, 8], rtol=1e-5)
    zoned = pd.DataFrame({"t": pd.to_datetime(["2007-01-01"], utc=True)})
    np.testing.assert_allclose(mean_at(zoned, seasons), [3], rtol=1e-5)
    for values in ([30, 60], [1.7e9, 1.8e9]):
        with pytest.raises(ValueError, match="is a date, but 't' runs from"):
            cwb.predict(cwb.fit(pd.Series(values, name="t"), y), "2023-11-20")
