"""Marks, periods, summaries, station text, wide tables and stored formats."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import tarfile
import zipfile
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cwb
from cwb.data.notes import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::cwb.data.notes.DataWarning")

CSV = "site,x,y\na,1,1.5\nb,2,2.5\na,3,4.5\nb,4,0.3\n"
FRAME = pd.read_csv(io.StringIO(CSV))


def column(*cells):
    return "row\tv\n" + "".join(f"{row}\t{cell}\n" for row, cell in enumerate(cells))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        ("1904 1905- 1905+ 1906", {}, [1904, 1905, 1905, 1906]),
        ("1904 1905- 1905+ 1906", {"missing": "1905+"}, [1904, 1905, np.nan, 1906]),
        ("1900 1905 1905- 1912", {}, [1900, 1905, 1905, 1912]),
        ("108 109 110+", {}, [108, 109, 110]),
        ("0- 5- 10- 15-", {}, [0, 5, 10, 15]),
        ("10- 0- 15- 5-", {}, [10, 0, 15, 5]),
        ("15- 20- 30- " * 2, {}, [15, 20, 30] * 2),
        ("109 110+ 108", {}, [109, 110, 108]),
        ("0 1 5 15 25 45 65-", {}, [0, 1, 5, 15, 25, 45, 65]),
        ("0 1 5 15 65- 0 5 NA 15 65-", {}, [0, 1, 5, 15, 65, 0, 5, np.nan, 15, 65]),
        ("0 10000 20000 30000 50000 100000-", {}, [0, 1e4, 2e4, 3e4, 5e4, 1e5]),
        ("1871 1880 1890 1905- 1925 1933", {}, [1871, 1880, 1890, 1905, 1925, 1933]),
        ("1871 1871 1905- 1905- 1925 1925 " * 2, {}, [1871, 1871, 1905, 1905, 1925, 1925] * 2),
    ],
)
def test_a_sign_after_a_number_in_a_run_is_a_mark(read, cells, options, expected):
    with pytest.warns(DataWarning, match="without the sign"):
        np.testing.assert_array_equal(read(column(*cells.split()), **options).v, expected)


@pytest.mark.parametrize("cells", ["3- 5 7", "3- 2.5 4", "3- 2 3 4", "3- 2- 1-", "3- 40 12 7"])
def test_elsewhere_it_is_a_minus(read, cells):
    assert read(column(*cells.split())).v[0] == -3


@pytest.mark.parametrize("cells", ["0 1 2 1 3- 2 1 0 4 2 1 0", "5 1 7- 2 4 6 3 1", "1 2 3 3- 4"])
def test_a_lone_minus_among_unordered_counts_is_negative_with_a_note(read, cells):
    expected = [-int(cell[:-1]) if "-" in cell else int(cell) for cell in cells.split()]
    with pytest.warns(DataWarning, match="as negative, though no other"):
        assert read(column(*cells.split())).v.tolist() == expected


@pytest.mark.parametrize("mark", ["*", "**", "#", " †", "¹", "[2]", " (p)", "E", " e"])
def test_footnote_marks_are_not_part_of_a_value(read, mark):
    with pytest.warns(DataWarning, match="footnote marks"):
        assert read(column(1.5, f"2.5{mark}", f"-3{mark}")).v.tolist() == [1.5, 2.5, -3]


@pytest.mark.parametrize("cells", ["3* 4* none other", "1 2 5k", "1 2 10³", "1000-1999 2000-2999"])
def test_what_may_mean_more_than_a_mark_stays_text(read, cells):
    assert read(column(*cells.split())).v.tolist() == cells.split()


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["10%", "0.2"], "mixes units or scales, as in '10%' and '0.2'"),
        (["$10", "€10"], "mixes units"),
        (["1.200 €", "980 €"], r"'1.200 €' is 1.2 with decimal='\.'"),
    ],
)
def test_mixed_scales_are_refused(read, cells, cause):
    with pytest.raises(ValueError, match=cause):
        read(column(*cells))


def test_one_scale_may_be_written_in_two_ways(read):
    assert read(column("$10", "12", "0")).v.tolist() == [10, 12, 0]
    assert read(column("10%", "0")).v.tolist() == [10, 0]
    assert read(column("$3.459", "$3.299")).v.tolist() == [3.459, 3.299]
    assert read(column("1.200 €", "980 €"), decimal=",").v.tolist() == [1200, 980]
    with pytest.warns(DataWarning, match="If it marks thousands"):
        assert read(column("1.200", "980")).v.tolist() == [1.2, 980]


@pytest.mark.parametrize(
    ("cells", "starts"),
    [
        ("2005-06 2011-12", "2005 2011"),
        ("1999/00 2012/13", "1999 2012"),
        ("1900-1904 1905–1909", "1900 1905"),
        ("2005-06 2005-07", "2005-06 2005-07"),
        ("2005-06 2006-06", "2005-06 2006-06"),
        ("2020Q1 2020-q3 Q2-2021", "2020-01 2020-07 2021-04"),
        ("1Q2020 2020T2", "2020-01 2020-04"),
        ("2020M01 2020m11", "2020-01 2020-11"),
        ("2020H2 2020-W02", "2020-07 2020-01-06"),
        ("Dec-19 Jan-20 Feb-20", "2019-12 2020-01 2020-02"),
        ("01jan2020 15FEB2020 Mar2020", "2020-01-01 2020-02-15 2020-03"),
        ("2020-01-30 2020-01-31†", "2020-01-30 2020-01-31"),
    ],
)
def test_a_period_is_the_date_on_which_it_starts(read, cells, starts):
    assert read(column(*cells.split())).v.tolist() == list(map(pd.Timestamp, starts.split()))


def test_an_option_settles_what_a_period_leaves_open(read):
    assert read(column("2005-06", "2011-12"), date_order="ymd").v.dt.month.tolist() == [6, 12]
    days = column("Jan-20", "Jan-21", "Jan-22")
    with pytest.warns(DataWarning, match="'Jan-20' is a year with date_order='mdy'"):
        assert read(days).v[0] == "Jan-20"
    assert read(days, date_order="mdy").v.dt.year.tolist() == [2020, 2021, 2022]


@pytest.mark.parametrize(
    ("inside", "after"),
    [
        ("Subtotal,3,4\n", "Subtotal,7,4.8\nTotal,10,8.8\n"),
        ("b Total,3,4\n", ""),
        ("Total,,4\n", "Total,,4.8\n"),
        ("", "Min,1,0.3\nMax,4,4.5\n"),
        ("", "\nN,4,4\nMean,2.5,2.2\nSD,1.3,1.8\n"),
        ("", ",Max,4.5\n"),
        ("b,Subtotal,4\n", "b,Subtotal,4.8\n"),
        ("Mean,,2\n", "Mean,,2.4\n"),
    ],
)
def test_summaries_are_left_out(read, tmp_path, inside, after):
    content = CSV.replace("a,3", inside + "a,3") + after
    workbook(tmp_path / "table.xlsx", Data=[line.split(",") for line in content.splitlines()])
    with pytest.warns(DataWarning, match="totals or other summaries"):
        pd.testing.assert_frame_equal(read(content, columns=["x", "y"]), FRAME[["x", "y"]])
    pd.testing.assert_frame_equal(cwb.read_table(tmp_path / "table.xlsx"), FRAME)


def test_labels_that_look_like_summaries_are_kept(read):
    assert len(read("name,y\nAnn,1\nMax,2\nTotal SA,3\nBob,4\n")) == 4
    assert len(read("day,kind,y\n1,Min,1\n1,Max,2\n2,Min,3\n2,Max,4\n")) == 4
    assert len(read("surgery,y\nsubtotal,1\nsubtotal,2\npartial,3\nsubtotal,4\n")) == 4
    assert len(read("name,y,rating\nAnn,1,low\nMax,2,high\nBob,3,average\n")) == 3
    assert len(read("seat,name\n4B,May\n12E,Bob\n12E,Ann\n")) == 3
    with pytest.warns(DataWarning, match="Kept 2 rows with 'total' in 'sex'"):
        assert len(read("sex,y\nf,1\nTotal,2\nf,3\nTotal,4\n", columns="y")) == 4


PEOPLE = pd.DataFrame(
    {
        "name": ["Ann", "Bob", "Cy", "Di", "Ed", "Flo", "Gus", "Hal", "Min", "Max"],
        "age": [31, 45, 28, 52, 39, 61, 24, 47, 33, 58],
        "height": [1.62, 1.8, 1.75, 1.58, 1.91, 1.66, 1.7, 1.83, 1.6, 1.77],
    }
)


@pytest.mark.parametrize(
    ("last_two", "count"),
    [
        ([[33, 1.6], [58, 1.77]], 10),
        ([[19, 1.5], [70, 1.99]], 10),
        ([[24, 1.6], [np.nan, 1.77]], 10),
        ([[24, 1.58], [61, 1.91]], 8),
    ],
)
def test_min_and_max_are_summaries_only_if_they_hold_the_extremes(read, tmp_path, last_two, count):
    people = PEOPLE.astype({"age": float})
    people.iloc[-2:, 1:] = last_two
    people.to_excel(tmp_path / "people.xlsx", index=False)
    assert len(cwb.read_table(tmp_path / "people.xlsx")) == count
    assert len(read(people.to_csv(index=False))) == count
    assert len(read(people.to_csv(index=False, sep=";", decimal=",") + "Total;1;2\n")) == count


def test_a_long_file_is_read_across_blocks(read, monkeypatch):
    monkeypatch.setattr("cwb.data.read.lines._BLOCK_CELLS", 999)
    rows = [f"{1900 + n // 20},{n}.5,s{n % 3}\n" for n in range(2000)]
    table = read("year,y,site\n" + "".join(rows) + "2000,.,s2\nTotal,7,\n")
    assert (table.year.tolist()[-2:], table.site.nunique()) == ([1999, 2000], 3)
    np.testing.assert_array_equal(table.y, [*(np.arange(2000) + 0.5), np.nan])


def test_a_late_sign_of_decimal_commas_applies_to_every_block(read, monkeypatch):
    monkeypatch.setattr("cwb.data.read.lines._BLOCK_CELLS", 999)
    people = [*range(1000), *range(1000, 2 * 10**6, 999)]
    assert read(column(*(f"{count:,}".replace(",", ".") for count in people))).v.tolist() == people


def test_quoted_text_between_spaces(read):
    content = '"card" "holder" "x"\n' + '"2" "Lee, Ann" 1\n"3" "Roe, Bo" 2\n' * 2
    assert read(content).holder.tolist() == ["Lee, Ann", "Roe, Bo"] * 2
    cards = read("card suit\n2 hearts\n3 hearts\nJ hearts\n4 clubs\n5 clubs\n6 clubs\n")
    assert cards.card.tolist() == [*"23J456"]


EUROSTAT = (
    "sex,age,geo\\year\t2020 \t2019 \n"
    "F,Y15-19,AT\t12 d\t7 bep\nM,Y15-19,AT\t: c\t8.5 \nF,Y20-24,BE\t3 \t: \n"
)


@pytest.mark.parametrize("form", ["tsv", "frame", "csv"])
def test_eurostats_keys_become_columns_and_its_flags_are_dropped(read, form):
    frame = pd.read_csv(io.StringIO(EUROSTAT), sep="\t")
    content = frame.to_csv(index=False) if form == "csv" else EUROSTAT
    read = partial(cwb.read_table, frame) if form == "frame" else partial(read, content)
    expected = {"sex": [*"FMF"], "age": ["Y15-19", "Y15-19", "Y20-24"], "geo": ["AT", "AT", "BE"]}
    expected |= {"2020": [12, None, 3], "2019": [7, 8.5, None]}
    pd.testing.assert_frame_equal(read(), pd.DataFrame(expected))
    assert list(read(columns=["geo", "2019"])) == ["geo", "2019"]
    stacked = read(wide=True)
    assert (list(stacked), stacked.value.sum()) == (["sex", "age", "geo", "year", "value"], 30.5)
    with pytest.raises(ValueError, match="wide=True"):
        read(columns=["year", "value"])


def test_a_first_row_of_flagged_values_is_no_row_of_units(read):
    table = read("unit,geo\\time\t2020\t2019\nPC,AT\t12 d\t7 bep\nPC,BE\t1\t2\nPC,CH\t3\t4\n")
    assert table["2020"].tolist() == [12, 1, 3]


STATION = """   yyyy  mm   tmax    sun
{}   2023  11    9.5    ---
   2023  12    8.0*  40.5#
   2024   1    7.5   50.0#  Provisional
   2024   2   10.5*  61.5#  Provisional
"""


@pytest.mark.parametrize(
    ("above", "units", "below"),
    [
        ("The table gives tmax and sun for each yyyy and mm at this station.\n", "", ""),
        ("Monthly data by year\n", "", "Site closed\nSource: the weather office, 2024\n"),
        ("Lat 51.7, Lon -1.2\nEstimates are marked, as usual.\n", "     degC  hours\n", ""),
        ("", "yr mo degC hours\n", "These are four words\n"),
        ("# Made in 2024\n#", "", ""),
    ],
)
def test_station_text(read, above, units, below):
    expected = pd.DataFrame(
        {
            "yyyy": [2023, 2023, 2024, 2024],
            "mm": [11, 12, 1, 2],
            "tmax": [9.5, 8, 7.5, 10.5],
            "sun": [np.nan, 40.5, 50, 61.5],
        }
    )
    content = above + STATION.format(units) + below
    pd.testing.assert_frame_equal(read(content), expected)
    pd.testing.assert_frame_equal(read(content, columns=["sun", "tmax"]), expected[["tmax", "sun"]])


def test_aligned_columns_may_have_gaps_and_spaces(read):
    content = """Station     year   rain    sun
Bern        2022    3.5   40.0
New York    2023   10.5   50.0
Bern        2023          60.0  Provisional
Bern        2024    4.5
Oslo        2024    5.5   70.0
"""
    clean = "Station,year,rain,sun\nBern,2022,3.5,40\nNew York,2023,10.5,50\nBern,2023,,60\n"
    with pytest.warns(DataWarning, match="by their alignment in 3 lines"):
        table = read(content)
    pd.testing.assert_frame_equal(table, read(clean + "Bern,2024,4.5,\nOslo,2024,5.5,70\n"))


def test_a_gap_in_the_first_aligned_column_loses_no_row(read):
    table = read("year  sex  rain\n1990  M     1.5\n      F     2.5\n1992  F     3.5\n")
    assert (table.rain.tolist(), table.year.isna().sum()) == ([1.5, 2.5, 3.5], 1)


def test_a_footer_may_be_padded_to_the_tables_width(read, tmp_path):
    content = "x,y\n1,2\n3,4\n5,6\nSource: the office,\n"
    workbook(tmp_path / "table.xlsx", Data=[line.split(",") for line in content.splitlines()])
    assert (
        read(content).x.tolist() == cwb.read_table(tmp_path / "table.xlsx").x.tolist() == [1, 3, 5]
    )


@pytest.mark.parametrize(
    "footer",
    [
        "Source: the office,,",
        "Note: provisional, see the site, or ask",
        "Note: a, b, c, d, e",
        "* estimated,,\nFigures are rounded to the nearest ten,,",
        ",,\nData from database: Indicators,,\nLast Updated: 03/28/2024,,",
        "N,4,4\nMean,2,2\nSD,1,2\nEnd of file,,",
        "\x1a",
    ],
)
def test_a_footer_below_labels_is_no_row(read, tmp_path, footer):
    pd.testing.assert_frame_equal(read(CSV + footer), FRAME)
    rows = [line.split(",") for line in (CSV + footer.strip("\x1a")).splitlines()]
    workbook(tmp_path / "table.xlsx", Data=rows)
    pd.testing.assert_frame_equal(cwb.read_table(tmp_path / "table.xlsx"), FRAME)


def test_labels_with_no_values_are_rows(read):
    sites = ["Bern", "Q1: age", "Source Lake", "Note: b", "United Arab Emirates"]
    table = read("site,y\n" + "".join(map("{},{}\n".format, sites, [1, "", "", 2, ""])))
    assert table.site.tolist() == sites


def test_summaries_do_not_outvote_a_short_table(read):
    rows = ["site city temp", "Bern Bern NA", "Rome Bern -1.6", "N  2", "Mean  -2.2", "SD  3.7"]
    table = read("".join("{:>8}{:>8}{:>8}\n".format(*row.split(" ")) for row in rows))
    assert table.site.tolist() == ["Bern", "Rome"]


@pytest.mark.parametrize("cells", [6, 9, 12, 2**19])
def test_a_record_may_span_lines_and_blocks(read, monkeypatch, cells):
    monkeypatch.setattr("cwb.data.read.lines._BLOCK_CELLS", cells)
    texts = ["a", "b\n1,2,3\n\nc", 'say "d"', "e, f", "g\nh", "i"]
    frame = pd.DataFrame({"x": range(6), "text": texts, "y": np.arange(6) / 4 + 0.1})
    pd.testing.assert_frame_equal(read(frame.to_csv(index=False)), frame)
    with pytest.raises(ValueError, match="Line 12 has 4 fields"):
        read(frame.to_csv(index=False) + "6,j,1,2\n")


def test_a_last_column_may_be_all_marks_or_all_dashes(read):
    content = "year t sun\n2022 1.5 {0}\n2023 2.5 {0}\n2024 3.5 {0} Provisional\n"
    assert read(content.format("4.5#")).sun.tolist() == [4.5] * 3
    assert read(content.format("---")).t.tolist() == [1.5, 2.5, 3.5]


def test_commas_within_classes_do_not_separate(read):
    incomes = ["$1 under $5,000", "$5,000 under $10,000", "$10,000,000 or more"]
    assert read(column(*incomes)).v.tolist() == incomes


@pytest.mark.parametrize(
    "line", ["Bern 3 Provisional", "New York 3 4", "Bern 3", "Bern 3 4 5", "Bern 3 * 4"]
)
def test_fields_that_may_have_shifted_are_still_refused(read, line):
    with pytest.raises(ValueError, match="Line 5 has"):
        read(f"site x y\na 1 2\nb 2 3\nc 2 4\n{line}\n")


@pytest.mark.parametrize(
    "content",
    [
        "country,2018,2019\na,1.5,2\nb,..,4\n",
        'Source,"Bank",\n\nUpdated,2020-01-31,\n\ncountry,2018,2019,\na,1.5,2,\nb,,4,\n',
        "country;X2018;X2019\na;1,5;2\nb;;4\nTotal;1,5;6\n",
        "country,2018 [YR2018],2019 [YR2019]\na,1.5,2\nb,..,4\n",
        "Incomes of two countries, by year\ncountry 2018 2019*\na 1.5 2\nb NA 4\n",
    ],
)
def test_a_column_a_year_is_stacked(read, content):
    expected = {"country": [*"abab"], "year": [2018, 2018, 2019, 2019], "value": [1.5, None, 2, 4]}
    pd.testing.assert_frame_equal(read(content, wide=True), pd.DataFrame(expected))


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("country,2018,2019\na,1,2\nb,3,4\n", {}, r"wide=True \(--wide\)"),
        ("country,X2018,X2019\na,1,2\n", {"columns": "year"}, r"wide=True \(--wide\)"),
        (CSV, {"wide": True}, "names are 'site', 'x', 'y'"),
        ("a2018,a2019,b2018,b2019\n1,2,3,4\n", {"wide": True}, "one quantity"),
        ("id,2018,2019,2018\na,1,2,3\n", {"wide": True}, "Two columns are named '2018'"),
    ],
)
def test_wide_tables_are_named_as_such(read, content, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, **options)


def zipped(*names):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, CSV)
    return packed.getvalue()


def tarred():
    packed, member = io.BytesIO(), tarfile.TarInfo("table.csv")
    member.size = len(CSV)
    with tarfile.open(fileobj=packed, mode="w") as archive:
        archive.addfile(member, io.BytesIO(CSV.encode()))
    return packed.getvalue()


def saved(method, **options):
    packed = io.BytesIO()
    getattr(FRAME.astype({"y": np.float32}), method)(packed, **options)
    return packed.getvalue()


FORMATS = {
    "zip": lambda: zipped("data/", "data/table.csv", "__MACOSX/data/._table.csv"),
    "bz2": lambda: bz2.compress(CSV.encode()),
    "xz": lambda: lzma.compress(CSV.encode()),
    "tar.gz": lambda: gzip.compress(tarred()),
    "Stata 10": lambda: saved("to_stata", write_index=False),
    "Stata 14": lambda: saved("to_stata", write_index=False, version=118),
    "Feather": lambda: saved("to_feather"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_formats_that_pandas_reads(read, name):
    content = FORMATS[name]()
    pd.testing.assert_frame_equal(read(content), FRAME, check_exact=True)
    assert list(read(content, columns=["Y", "x"])) == ["x", "y"]
    with pytest.raises(ValueError, match=r"damaged|cannot be read"):
        read(content[: len(content) // 2])


def test_a_stata_label_on_one_value_leaves_the_others_numbers(read):
    content = saved("to_stata", write_index=False, value_labels={"x": {4: "refused"}})
    np.testing.assert_array_equal(read(content, missing="refused").x, [1, 2, 3, np.nan])


def test_an_archive_of_several_files_names_them(read):
    with pytest.raises(ValueError, match=r"'a\.csv', 'b\.csv'"):
        read(zipped("a.csv", "b.csv"))


def test_a_stored_period_is_read_by_a_fresh_process(tmp_path):
    path = tmp_path / "months.parquet"
    pd.DataFrame({"month": pd.period_range("2020-01", periods=2, freq="M")}).to_parquet(path)
    code = "import sys, cwb; print(cwb.read_table(sys.argv[1]).month[0])"
    run = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert run.stdout.strip() == "2020-01-01 00:00:00", run.stderr


def test_a_workbook_is_read_as_it_is_shown(read, tmp_path):
    path = tmp_path / "rates.xlsx"
    book = workbook(path, Old=[["v", "w"], *[[9, 9]] * 3], New=[["v", "w"], [0.03, 3], [0.07, 7]])
    book["Old"].sheet_state = "hidden"
    for rate, plain in book["New"].iter_rows(min_row=2):
        rate.number_format, plain.number_format = "0%", '0"%"'
    book.save(path)
    table = cwb.read_table(path)
    assert table.v.tolist() == table.w.tolist() == read(column("3%", "7%")).v.tolist() == [3, 7]
    assert cwb.read_table(path, sheet="Old").v.tolist() == [9, 9, 9]


def test_a_workbook_may_show_one_currency_in_a_column(tmp_path):
    path = tmp_path / "prices.xlsx"
    book = workbook(path, Data=[["v", "w"], [1.2, 10], [980, 10]])
    for cell in ("A2", "A3", "B2"):
        book["Data"][cell].number_format = "#,##0 [$€-407]"
    book["Data"]["B3"].number_format = '"$"#,##0'
    book.save(path)
    assert cwb.read_table(path, columns="v").v.tolist() == [1.2, 980]
    with pytest.raises(ValueError, match="mixes units"):
        cwb.read_table(path)
