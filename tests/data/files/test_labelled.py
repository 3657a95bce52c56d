"""Stata, SPSS and gzipped files give the clean CSV's design."""

import gzip
import struct

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from bqsim_jax import InputError
from bqsim_jax.data.files.for_model import read_training
from bqsim_jax.data.files.options import Options
from bqsim_jax.data.prepare import prepare

FORMULA, LABELS = "y ~ I(dose <= 0.1) + region + day + town", {1: "Süd", 2: "Nord", 3: "Ost"}
ROWS = np.arange(24)
CODED = pd.DataFrame({"y": np.sin(ROWS), "dose": np.resize([0.05, 0.1, 0.2, 0.2], 24), "region": 1 + ROWS % 3})
CODED["day"], CODED["town"] = (
    pd.Timestamp("2021-03-01") + pd.to_timedelta(ROWS**2, "D"),
    np.where(ROWS % 5, "Köln", "Ulm"),
)
CLEAN = CODED.assign(region=CODED["region"].map(LABELS))


def design(path, formula=FORMULA, notes=None, **options):
    frame = read_training(path, formula, Options(tell=([] if notes is None else notes).append, **options))
    return prepare(formula, frame, missing="drop")


def assert_clean(found, rows=CLEAN):
    expected = prepare(FORMULA, rows)
    assert found.predictors == expected.predictors
    np.testing.assert_array_equal(found.x, expected.x)
    np.testing.assert_allclose(found.y, expected.y, rtol=1e-15)


@pytest.mark.parametrize("version", [114, 117, 118, 119])
@pytest.mark.parametrize("byteorder", ["<", ">"])
def test_stata(version, byteorder, tmp_path):
    options = {"write_index": False, "convert_dates": {"day": "td"}, "value_labels": {"region": LABELS}}
    CODED.astype({"dose": "float32"}).to_stata(tmp_path / "data", version=version, byteorder=byteorder, **options)
    notes = []
    assert_clean(design(tmp_path / "data", notes=notes))
    assert any("Windows-1252" in note for note in notes) == (version < 118)


@pytest.mark.parametrize("version", [8, 10, 12])
def test_old_stata_in_another_encoding(version, tmp_path):
    pyreadstat.write_dta(CLEAN.replace({"Köln": "?????", "Süd": "Sud"}), str(tmp_path / "data"), version=version)
    (tmp_path / "data").write_bytes((tmp_path / "data").read_bytes().replace(b"?????", "Пермь".encode("cp1251")))
    assert_clean(design(tmp_path / "data", encoding="cp1251"), CLEAN.replace({"Köln": "Пермь", "Süd": "Sud"}))


def test_statas_lettered_missing_values_are_gaps(tmp_path):
    CLEAN.assign(y=CLEAN["y"].mask(ROWS == 7, 12345.0)).to_stata(tmp_path / "data", version=118, write_index=False)
    lettered = struct.pack("<Q", 0x7FE0010000000000)  # .a
    (tmp_path / "data").write_bytes((tmp_path / "data").read_bytes().replace(struct.pack("<d", 12345.0), lettered))
    assert_clean(design(tmp_path / "data"), CLEAN.drop(7))


@pytest.mark.parametrize("packing", [{}, {"row_compress": True}, {"compress": True}])
def test_spss_with_a_declared_missing_code(packing, tmp_path):
    labels = {"variable_value_labels": {"region": LABELS | {9: "refused"}}, "missing_ranges": {"region": [9]}}
    rows = CODED.assign(region=CODED["region"].mask(ROWS == 7, 9))
    pyreadstat.write_sav(rows, str(tmp_path / "data"), **labels, **packing)
    assert_clean(design(tmp_path / "data"), CLEAN.drop(7))


def test_codes_stay_where_a_number_is_needed_or_some_have_no_label(tmp_path):
    labels, notes = {"region": LABELS, "dose": {0.2: "not asked"}}, []
    pyreadstat.write_sav(CODED, str(tmp_path / "data"), variable_value_labels=labels)
    found = design(tmp_path / "data", "y ~ log(region) + dose", notes)
    np.testing.assert_array_equal(found.x, np.column_stack([np.log(CODED["region"]), CODED["dose"]]))
    assert "0.2 = not asked" in " ".join(notes)


def test_gzip_and_damage(tmp_path):
    text, path = CLEAN.to_csv(index=False).encode(), tmp_path / "data.csv.gz"
    path.write_bytes(gzip.compress(text))
    assert_clean(design(path))
    CLEAN.to_stata(tmp_path / "whole", version=118)
    lines = text.splitlines(keepends=True)
    for content, message in [
        (gzip.compress(text)[:-30], "damaged or cut short"),
        (gzip.compress(b"RDX3\nX\n"), "R data file"),
        ((tmp_path / "whole").read_bytes()[:-900], "cannot be read as a file of Stata"),
        (b"".join([*lines[:5], b"\0", *lines[5:]]), "Row 6 .* NUL"),
        (np.random.default_rng(0).bytes(5000), "not text"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            design(path)
