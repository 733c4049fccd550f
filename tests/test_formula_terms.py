"""The formula language, against patsy, SciPy and the calendar."""

import jax
import numpy as np
import pandas as pd
import patsy
import pytest
from scipy.interpolate import CubicSpline

from cwb.predictors import formulas
from cwb.predictors.centring import centre_predictors
from cwb.predictors.formulas import check_formula
from cwb.predictors.periods import decimal_years
from cwb.predictors.schema import Schema

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::SyntaxWarning")

N = 120
RNG = np.random.default_rng(0)
STAMPS = pd.date_range("1996-01-01", periods=N, freq="MS")
FRAME = pd.DataFrame(
    {
        "age": RNG.uniform(20, 80, N),
        "bmi": RNG.normal(26, 4, N),
        "dose": RNG.lognormal(0, 1, N),
        "site": RNG.choice([0.1, 3, 20], N),
        "date": decimal_years(STAMPS.to_numpy("datetime64[us]")),
        "sex": RNG.choice(["f", "m"], N),
        "arm": RNG.choice(["a", "b", "c"], N),
    }
)
CODED = pd.get_dummies(FRAME, prefix_sep="=", dtype=float)
NAMES = tuple(CODED.columns)
CENTRED, ORIGIN = centre_predictors(CODED)


def bind(text, names, centred, origin, dates=("date",)):
    plain = Schema.from_names(names, len(origin))
    columns = (c._replace(kind="date") if c.name in dates else c for c in plain.columns)
    return formulas.bind(text, Schema(tuple(columns), plain.is_named), centred, origin)


def bound(text):
    return bind(text, NAMES, CENTRED, ORIGIN)


def alone(text, x, name=None):
    """An expansion of one predictor, and its columns as a function of that predictor."""
    centred, origin = centre_predictors(np.asarray(x, float)[:, None])
    expansion = bind(text, name and (name,), centred, origin)
    return expansion, lambda at: expansion.columns(np.asarray(at, float)[:, None] - origin)


def with_constant(columns):
    return np.column_stack([np.ones(len(columns)), columns])


def assert_same_span(ours, theirs, tolerance=1e-8):
    ours, theirs = with_constant(ours), with_constant(theirs)
    for one, other in [(ours, theirs), (theirs, ours)]:
        residual = other - one @ np.linalg.lstsq(one, other, rcond=1e-11)[0]
        assert (abs(residual).max(axis=0) <= tolerance * abs(other).max(axis=0)).all()


def ns(x, df, at=None):
    """The natural splines through each knot but the first, which span what R's ns does."""
    knots, at = np.quantile(x, np.linspace(0, 1, df + 1)), np.asarray(x if at is None else at)
    curve = CubicSpline(knots, np.eye(df + 1)[:, 1:], bc_type="natural")
    inside = at.clip(knots[0], knots[-1])
    return curve(inside) + (at - inside)[:, None] * curve(inside, 1)


def powers(x, degree):
    columns = np.vander((x - x.mean()) / x.std(), degree + 1)[:, :-1]
    return columns - columns.mean(axis=0)


def waves(x, period, count=1):
    angles = 2 * np.pi * np.outer(x, np.arange(1, count + 1)) / period
    return np.hstack([np.sin(angles), np.cos(angles)])


PEERS = {
    **{"spline": ns, "poly": powers, "harmonic": waves, "log": np.log, "sqrt": np.sqrt},
    **{"year": lambda _: STAMPS.year.to_numpy(), "month": lambda _: STAMPS.month.to_numpy()},
}


@pytest.mark.parametrize(
    "text",
    [
        "spline(age, 4) * sex + poly(bmi, 2) + harmonic(month(date), 12, 2) + log(dose)",
        "(age + bmi + arm)**2 - age:bmi",
        "1 + age * bmi * sex",
        "age:sex",
        "age:bmi",
        "sex:arm",
        "age + age:bmi",
        "sex + sex:arm + age:sex:arm",
        "age:bmi + age:dose + age:bmi:dose",
        "spline(age, 3):sex + poly(bmi, 2):arm",
        "spline(age, 1):bmi + spline(dose, 2)",
        "harmonic(age, 7.5, 2):sex + log(dose):arm + sqrt(dose):bmi",
        "C(site) * C(sex) + C(month(date)) + year(date):age",
        "spline(log(dose), 3) + poly(date, 4) + log(sqrt(age)):bmi",
    ],
)
def test_span_is_patsys_and_has_no_spare_column(text):
    ours = bound(text).columns(CENTRED)
    assert_same_span(ours, patsy.dmatrix(text, FRAME, patsy.EvalEnvironment([PEERS])))
    assert np.linalg.matrix_rank(with_constant(ours)) == 1 + ours.shape[1]
    assert ours.dtype == np.float64 and abs(ours).max() < 30


def test_spline_is_patsys_natural_spline():
    theirs = patsy.dmatrix("cr(age, df=5)", FRAME)
    assert_same_span(bound("ns(age, df=4)").columns(CENTRED), theirs)


@pytest.mark.parametrize("df", [1, 2, 3, 8])
def test_spline_is_linear_beyond_the_data(df):
    at = np.linspace(-40, 150, 200)
    assert_same_span(alone(f"spline(x, {df})", FRAME.age)[1](at), ns(FRAME.age, df, at))


def test_polynomials_of_years_are_orthonormal_and_extrapolate():
    years, at = np.arange(1990, 2021), np.arange(1950.0, 2060)
    _, columns = alone("poly(x, 4)", years)
    np.testing.assert_allclose(columns(years).T @ columns(years) / 31, np.eye(4), atol=1e-12)
    assert_same_span(columns(at), powers(at, 4))


def test_a_sine_that_vanishes_is_exactly_zero():
    for text, x in [
        ("harmonic(x, 12, 6)", np.arange(40) % 12 + 1),
        ("harmonic(x, 1, 6)", 2000 + np.arange(40) / 12),
    ]:
        columns = alone(text, x)[1](x)
        assert (columns[:, 10] == 0).all() and (np.delete(columns.std(axis=0), 10) > 0.5).all()


def test_jit_agrees_with_eager():
    expansion = bound(
        "spline(age, 4) * sex + poly(date, 4) + harmonic(date, 1/3, 2) + C(month) + year "
        "+ C(site) + log(date) + sqrt(dose):arm"
    )
    rows = CENTRED.copy()
    rows[0, NAMES.index("site")] += 1
    traced = jax.jit(lambda expansion, rows: expansion.columns(rows))(expansion, rows)
    assert traced.dtype == np.float32 and np.isnan(traced[0]).all()
    np.testing.assert_allclose(traced, expansion.columns(rows), atol=1e-4)


def test_binding_under_jit_and_vmap():
    text = "spline(x1, 3) + poly(x1, 2):log(x2) + C(month(x3)) + harmonic(month(x3), 12, 6)"
    x = CODED[["age", "dose", "date"]].to_numpy()
    tied = np.column_stack([np.maximum(x[:, 0], 70), x[:, 1:]])

    def design(x):
        centred, origin = centre_predictors(x)
        expansion = bind(text, None, centred, origin)
        return expansion, expansion.columns(centred)

    expansions, traced = jax.jit(jax.vmap(design))(np.stack([x, tied]))
    expansion, eager = design(x)
    traced = np.asarray(traced)
    np.testing.assert_allclose(traced[0], eager, atol=1e-4)
    sine = expansion.terms["harmonic(month(x3), 12, 6)"][-2]
    assert not traced[0, :, sine].any() and np.isnan(traced[1]).all()
    assert expansions.terms == expansion.terms and expansions.depends_on_data


def test_derivatives_are_finite_differences_even_at_the_end_knots():
    expansion = bound("spline(age, 3) * log(dose) + harmonic(age, 30) + poly(bmi, 2) + sqrt(dose)")
    rows = CENTRED[[FRAME.age.argmin(), FRAME.age.argmax(), 0, 1]].copy()
    rows[3, 0] = 100
    step = np.ones_like(rows)
    slopes = jax.jit(lambda rows: jax.jvp(expansion.columns, (rows,), (step.astype("f"),))[1])(rows)
    expected = (expansion.columns(rows + 1e-6) - expansion.columns(rows - 1e-6)) / 2e-6
    np.testing.assert_allclose(slopes, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_every_day_falls_in_its_month_and_year(kind):
    days = pd.date_range("1890-01-01", "2110-01-01")
    centred, origin = centre_predictors(decimal_years(days.to_numpy("datetime64[us]"))[:, None])
    columns = bind("year + month", ("date",), centred, origin).columns(centred.astype(kind))
    parts = np.column_stack([days.year, days.month])
    np.testing.assert_allclose(columns, (parts - parts.mean(0)) / parts.std(0), atol=1e-6)


def test_the_last_second_of_a_month_is_in_it():
    ends = decimal_years((STAMPS - pd.Timedelta(seconds=1)).to_numpy("datetime64[us]"))
    columns = alone("C(month(x))", FRAME.date)[1]
    np.testing.assert_array_equal(columns(ends[1:]), columns(FRAME.date[:-1]))


def test_coefficients_are_per_original_unit():
    expansion = bound("age * sex + log(dose) + C(site) + bmi:arm + spline(date, 3)")
    age, male = FRAME.age - FRAME.age.mean(), FRAME.sex == "m"
    y = 2 * age + 3 * male + 4 * np.log(FRAME.dose) + 5 * (FRAME.site == 20) + 6 * age * male
    y += 7 * FRAME.bmi * (FRAME.arm == "a")
    fitted = np.linalg.lstsq(with_constant(expansion.columns(CENTRED)), y)[0][1:]
    found = {label: fitted[j] * factor for j, label, factor in expansion.coefficients()}
    expected = {"age": 2, "sex=m": 3, "log(dose)": 4, "C(site)=3": 0, "C(site)=20": 5}
    expected |= {"age:sex=m": 6, "bmi:arm=a": 7, "bmi:arm=b": 0, "bmi:arm=c": 0}
    assert found == pytest.approx(expected, abs=1e-8)


def test_terms_predictors_and_selection():
    expansion = bound("~ spline(AGE, df=2) * Sex + log(age) + harmonic(month, 12) + year:sex")
    assert expansion.terms == {
        "spline(age, 2)": (0, 1),
        "sex": (2,),
        "log(age)": (3,),
        "harmonic(month(date), 12, 1)": (4, 5),
        "spline(age, 2):sex": (6, 7),
        "year(date):sex": (8, 9),
    }
    assert expansion.predictors == {
        "age": (0, 1, 3, 6, 7),
        "date": (4, 5, 8, 9),
        "sex": (2, 6, 7, 8, 9),
    }
    assert expansion.used == (0, 4, 5, 6)
    for name, columns in {
        **expansion.predictors,
        "sex : Age": (6, 7),
        "spline(age,2)": (0, 1, 6, 7),
        "sex:spline(age, df = 2)": (6, 7),
        "harmonic(month, 12)": (4, 5),
        "month": (4, 5),
    }.items():
        assert expansion.select(name) == columns
    for name in ["bmi", "age:date", "age:age", "spline(age, 3)", "", "age + sex"]:
        with pytest.raises(ValueError, match=r"its terms are 'spline\(age, 2\)', 'sex'"):
            expansion.select(name)


def test_awkward_names():
    names = ("blood pressure", "class", "a.b", "date (month of year)", "t:x", "उम्र")
    text = "log (`Blood  pressure`) * class + a.b:`t:x` + harmonic(date, 12) + month + उम्र"
    expansion = bind(text, names, RNG.uniform(1, 12, (9, 6)), np.zeros(6))
    assert tuple(expansion.predictors) == names
    for label, columns in [*expansion.terms.items(), *expansion.predictors.items()]:
        assert set(columns) <= set(expansion.select(label))
    assert (
        expansion.select("class:blood pressure") == expansion.terms["log(`blood pressure`):class"]
    )


def test_depends_on_data():
    assert bound("spline(age, 2)").depends_on_data and bound("poly(age, 2):sex").depends_on_data
    assert not bound("poly(age, 2) * sex + harmonic(date, 1) + log(dose):arm").depends_on_data


@pytest.mark.parametrize(
    ("text", "at", "message"),
    [
        ("spline(log(dose), 2)", 0, r"query 1 has dose = 0, where spline\(log\(dose\), 2\) is not"),
        ("sqrt(dose)", -1, r"dose = -1, where sqrt\(dose\)"),
        ("C(dose)", 2.5, r"dose = 2.5, where C\(dose\) .* levels are '1', '2', '4'"),
    ],
)
def test_a_row_outside_the_domain(text, at, message):
    expansion, columns = alone(text, [1, 1, 2, 4], "dose")
    assert np.isfinite(columns([2, at])[0]).all() and np.isnan(columns([2, at])[1]).all()
    with pytest.raises(ValueError, match=message):
        expansion.check(np.array([[0.0], [at - 2]]), "query")


@pytest.mark.parametrize(
    ("text", "x", "message"),
    [
        ("log(x)", [1, 0, 2], "row 1 has x = 0"),
        ("poly(x, 3)", [1, 2, 3, 3], "needs 4 distinct values of x, but there are only 3"),
        ("spline(x, 4)", [0] * 5 + [*range(1, 9)], r"two knots at 0.*Write spline\(x, 2\)"),
        ("harmonic(x, 1)", range(2000, 2010), "is constant"),
        ("C(x)", range(300), "from 2 to 200 levels"),
        ("year(x)", [30, 40], "needs a date"),
        ("month(x)", [2000, 2001], "whole years"),
        ("month(x)", 2000 + np.arange(30) / 12, "twelfths"),
        ("month", [1, 2], r"write month\(v\)"),
    ],
)
def test_data_that_cannot_carry_a_term(text, x, message):
    with pytest.raises(ValueError, match=message):
        alone(text, x)


def test_faults_that_binding_finds():
    for text, message in {
        "agee": "Did you mean 'age'",
        "log(sex)": "is categorical",
        "spline(age, 40):spline(bmi, 40)": "at most 1,000 columns",
    }.items():
        with pytest.raises(ValueError, match=message):
            bound(text)
    with pytest.raises(ValueError, match=r"Write year\(a\) or year\(b\)"):
        bind("year", ("a", "b"), CENTRED[:, [4, 4]], ORIGIN[[4, 4]], dates=("a", "b"))
    with pytest.raises(ValueError, match="do not sum to 1"):
        bind("arm", NAMES[-2:], CENTRED[:, -2:], ORIGIN[-2:])
    with pytest.raises(TypeError, match="needs concrete predictors"):
        jax.eval_shape(lambda x: bind("C(site)", NAMES, x, ORIGIN), CENTRED)
    with pytest.raises(TypeError, match="must be text"):
        check_formula(["age"])


REFUSED = {
    "left-hand side": ["y ~ a", "~~a"],
    "constant": ["a - 1", "0 + a", "a + 0", "-1 + a", "a + -1", "1", "a - a"],
    "empty": ["", " ~ "],
    r"poly\(": ["a^2", "a**2", "a*a", "a:a", "I(a**2)", "log(a + 1)", "a^0.5", "poly(a)"],
    r"spline\(v, df\)": ["bs(a, df=4)", "spline(a, 4, df=4)", "spline(a, knots=3)", "spline()"],
    "whole number": ["poly(a, 2.5)", "poly(a, 11)", "spline(a, b)", "poly(a, 1e999)", "(a+b)^c"],
    "positive number": ["harmonic(a, 0)", "harmonic(a, -1)", "harmonic(a, 1/0)"],
    "cannot take": ["log(poly(a, 2))", "year(log(a))"],
    "Did you mean 'spline'": ["splin(a, 3)"],
    "backtick": ["a b", "`a", "log('a')", "2 * a", "a +", "()", "a, b", "a = b", "a %in% b"],
    "brackets": ["(a", "a)", "(" * 11 + "a" + ")" * 11],
    "straight after": ["a:--b", "a + + b"],
    "not among the terms": ["a - b"],
    "no '/'": ["a / b"],
    "at most": [
        "a" * 5000,
        "a+" * 300 + "a",
        "a:b:c:d:e:f:g",
        "(" + "+".join("abcdefghijklmnop") + ")^999999999",
    ],
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_whatever_the_data(message):
    for text in REFUSED[message]:
        with pytest.raises(ValueError, match=message):
            check_formula(text)


def test_any_jumble_is_read_or_refused():
    pieces = [*"ab+-*:^()(),=/1 02.`", "log(", "poly(a,", "C(", "**", "df", "1e5", "01"]
    rng = np.random.default_rng(1)
    for _ in range(3000):
        try:
            check_formula("".join(rng.choice(pieces, rng.integers(1, 8))))
        except ValueError as error:
            assert str(error).endswith((".", "?")), error


def test_nothing_is_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for code in ["open('made', 'w')", "__import__('pathlib').Path('made').touch()"]:
        for form in ["%s", "I(%s)", "{%s}", "log(%s)", "poly(age, %s)", "age^%s", "`%s`"]:
            with pytest.raises(ValueError):
                bound(form % code)
            with pytest.raises(ValueError):
                bound("age").select(form % code)
    assert not list(tmp_path.iterdir())
