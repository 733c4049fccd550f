"""The files of Stata, SAS and SPSS: their dates, value labels and missing values."""

import datetime
import gzip
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import cwb
from cwb.data.notes import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::cwb.data.notes.DataWarning")

DAYS = [datetime.date(1959, 12, 31), datetime.date(2020, 2, 29), None, datetime.date(2021, 1, 1)]
FRAME = pd.DataFrame({"day": DAYS, "site": ["a", "b", "", "a"], "y": [0, 1.5, np.nan, -2]})
WRITERS = {
    "xpt 5": lambda path: pyreadstat.write_xport(FRAME, path, file_format_version=5),
    "xpt 8": lambda path: pyreadstat.write_xport(FRAME, path, file_format_version=8),
    "sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "zsav": lambda path: pyreadstat.write_sav(FRAME, path, compress=True),
}


@pytest.mark.parametrize("name", WRITERS)
def test_sas_and_spss_files_give_their_table(read, tmp_path, name):
    WRITERS[name](tmp_path / "saved")
    content = (tmp_path / "saved").read_bytes()
    expected = FRAME.assign(day=np.array(DAYS, "datetime64[us]"), site=["a", "b", np.nan, "a"])
    pd.testing.assert_frame_equal(read(content), expected, check_exact=True)
    pd.testing.assert_frame_equal(read(gzip.compress(content), columns="Y"), expected[["y"]])
    with pytest.raises(ValueError, match="Did you mean 'site'"):
        read(content, columns="sites")
    with pytest.raises(ValueError, match="damaged"):
        read(content[:150])


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    WRITERS["sav"](tmp_path / "saved")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match="sas-spss extra: pip install pyreadstat"):
        cwb.read_table(tmp_path / "saved")


def test_spss_leaves_out_what_it_declares_missing(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"sex": [1, 2, 9, 1], "hours": [38, 97, 40, -1]}),
        tmp_path / "saved",
        variable_value_labels={"sex": {1: "f", 2: "m", 9: "refused"}, "hours": {97: "varies"}},
        missing_ranges={"sex": [9], "hours": [{"lo": 90, "hi": 99}, -1]},
    )
    expected = pd.DataFrame({"sex": ["f", "m", np.nan, "f"], "hours": [38, np.nan, 40, np.nan]})
    pd.testing.assert_frame_equal(cwb.read_table(tmp_path / "saved"), expected)


@pytest.fixture(params=[pyreadstat.write_dta, pyreadstat.write_sav])
def labelled(request, tmp_path):
    def write_and_read(values, labels, **options):
        path = tmp_path / "saved"
        request.param(pd.DataFrame({"v": values}), path, variable_value_labels={"v": labels})
        return cwb.read_table(path, **options).v

    return write_and_read


def test_codes_may_share_a_label(labelled):
    labels = {1: "north", 2: "other", 3: "other", 4: "unused"}
    assert labelled([1, 2, 3, 1], labels).tolist() == ["north", "other", "other", "north"]


def test_ids_that_share_a_label_stay_apart(tmp_path):
    frame = pd.DataFrame({"school": np.repeat([4, 5, 6], 3), "y": np.arange(9.0)})
    names = {"school": {4: "Lincoln", 5: "Lincoln", 6: "Park"}}
    pyreadstat.write_dta(frame.assign(x=frame.school), tmp_path / "t", variable_value_labels=names)
    x, _ = cwb.from_table(tmp_path / "t", "x", "y", group="school")
    assert x.groups.tolist() == [4, 5, 6]


def test_labels_on_the_points_of_a_scale_leave_it_numbers(labelled):
    with pytest.warns(DataWarning, match="'very bad', 'very good' in 'v' as the numbers"):
        assert labelled([1, 2, 3, 4, 5], {1: "very bad", 5: "very good"}).tolist() == [
            1,
            2,
            3,
            4,
            5,
        ]


@pytest.mark.parametrize(("code", "label"), [(5, "Don't know"), (50, "varies")])
def test_other_labels_among_numbers_are_stray_text(labelled, code, label):
    with pytest.warns(DataWarning, match="cannot be read as a number"):
        assert labelled([1, 2, 3, 4, code], {code: label}).tolist() == [*"1234", label]
    for missing in (code, label):
        read = labelled([1, 2, 3, 4, code], {code: label}, missing=missing)
        np.testing.assert_array_equal(read, [1, 2, 3, 4, np.nan])
