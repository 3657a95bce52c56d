import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bqsim_jax import InputError
from bqsim_jax.data.files import excel, grid, parquet, table
from bqsim_jax.data.files.for_model import read_new, read_training
from bqsim_jax.data.files.options import Options
from bqsim_jax.data.prepare import prepare

CLEAN = pd.DataFrame(
    {
        "price": [1234.5, -20500.25, 999.125, 1500000.0],
        "größe": [1.234, 0.5, np.nan, -2.0],
        "wind speed": [1200.0, 800.0, 45000.0, 7.0],
        "region": ["Süd", "Nord", "Süd", "None"],
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
FORMULA = "price ~ größe + `wind speed` + region"


@pytest.fixture
def notes():
    return []


@pytest.fixture
def read(tmp_path, notes):
    def read(content, formula=FORMULA, **options):
        path = tmp_path / "data.txt"  # the suffix does not matter
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_training(path, formula, Options(tell=notes.append, **options))

    return read


def spelt(thousands, decimal, separator, prefix=""):
    def number(value):
        return prefix + f"{value:,}".removesuffix(".0").translate({ord(","): thousands, ord("."): decimal})

    numbers = CLEAN.drop(columns="region").map(number, na_action="ignore")
    return numbers.assign(region=CLEAN["region"]).to_csv(index=False, sep=separator)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


ROWS = [list(CLEAN), *CLEAN.astype(object).where(CLEAN.notna(), None).to_numpy().tolist()]
SAME = {
    "clean": CSV,
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "end-of-file mark": CSV + "\x1a",
    "tabs": CSV.replace(",", "\t"),
    "pipes": CSV.replace(",", "|"),
    "sep line": "sep=;\n" + CSV.replace(",", ";"),
    "decimal commas": spelt("", ",", ";"),
    "German": spelt(".", ",", ";"),
    "French": spelt("\u202f", ",", "\t"),
    "Swiss": spelt("'", ".", ";"),
    "English": spelt(",", ".", "\t"),
    "English with commas": spelt(",", ".", ","),
    "currency": spelt(",", ".", ",", "$"),
    "minus sign": CSV.replace("-", "\u2212"),
    "title": "House prices, by region; 2020, final, all, rows\nprice\n\n" + CSV,
    "blank rows": "\n" + CSV.replace("\n", "\n,,,\n\n"),
    "padding": CSV.replace(",", " , ").replace("\n", "\xa0\n"),
    "padded quotes": CLEAN.to_csv(index=False, quoting=1).replace(",", " , "),
    "case": CSV.replace("price,größe,wind speed", "PRICE,Größe,Wind  Speed"),
    "decomposed accents": CSV.replace("ö", "o\u0308").replace("ü", "u\u0308", 1),
    "trailing separators": CSV.replace("\n", ",\n"),
    "trailing separators below the header": CSV.replace("\n", ",\n").replace("region,", "region"),
    **{f"gap {gap}": CLEAN.to_csv(index=False, na_rep=gap) for gap in ("NA", "n/a", "NaN", "NULL", "#N/A", ".", "-")},
    "write.csv": CLEAN.to_csv(quoting=2, na_rep="NA"),
    "pandas index twice": CLEAN.to_csv(index_label="Unnamed: 0"),
    "write.table": CLEAN.to_csv(sep=" ", index_label=False, quoting=2, na_rep="NA"),
    "write.table with commas": CLEAN.to_csv(index_label=False),
    "workbook": workbook(data=ROWS),
    "workbook with notes": workbook(notes=[["price"]], data=[["Title"], [], *([None, *row] for row in ROWS)]),
    "workbook with text numbers": workbook(data=[*ROWS[:2], ["-20500.25", "0,5", " 800", "Nord"], *ROWS[3:]]),
    "parquet": CLEAN.set_axis([5, 3, 9, 1]).to_parquet(),
    "parquet of text": CLEAN.astype("string").to_parquet(),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_save_it_gives_the_clean_table(read, name):
    found = read(SAME[name]).reset_index(drop=True)
    pd.testing.assert_frame_equal(found.astype(object), CLEAN.astype(object), check_column_type=False, check_exact=True)


@pytest.mark.parametrize("name", ["write.csv", "pandas index twice", "write.table", "parquet", "trailing separators"])
def test_row_names_are_no_predictor(read, name):
    assert list(read(SAME[name], "price ~ .")) == list(CLEAN)


@pytest.mark.parametrize(("thousands", "decimal"), [("", "."), (",", "."), (".", ","), (" ", ","), ("", ",")])
def test_any_double_comes_back_exactly(read, thousands, decimal):
    rng = np.random.default_rng(0)
    values = rng.normal(size=300) * 10.0 ** rng.integers(-20, 20, 300)
    cells = [f"{value:,}".translate({ord(","): thousands, ord("."): decimal}) for value in values.tolist()]
    np.testing.assert_array_equal(read("y;x\n" + "".join(f"1;{cell}\n" for cell in cells), "y ~ x")["x"], values)


DATES = "".join(f"1,2020-01-{day:02}\n" for day in range(1, 30))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\ny,x\n1,2\n2,oops\n3,4\n", r"'x' has text .*'oops' \(row 5\)"),
        (workbook(s=[["y", "x"], [1, 2], [2, "#DIV/0!"], [3, 4]]), r"'#DIV/0!' \(row 3\)"),
        ("y,x\n1,2\ny,x\n3,4\n", r"'y' \(row 3\)"),
        ("y;x\n1;1.234\n2;5\n", r"'1.234' in column 'x' \(row 2\) is ambiguous.*--decimal"),
        ('y,x\n1,"1,234"\n2,5\n', "'1,234' .* is ambiguous"),
        ('y,x\n"1,5",1.234\n2,5\n', "'1.234' .* is ambiguous"),
        ("y;x\n1;1.5\n2;2,5\n3;0.25\n", r"'2,5' \(row 3\).*one mark"),
        ("y,x\n1,2\n2,3,5\n", "Row 3 .* 3 cells"),
        ("y,x\n7,5,2\n2,25,3\n", "Row 2 .* 3 cells"),
        ("y,x\n1,2\n2\n", "Row 3 .* 1 cell"),
        ('y,x,note\n1,2,"a\n2,3,b\n', "Line 2 .* unclosed quote"),
        ("id,y,x\na,1,2\nb,2,3\nTotal,3,5\n", "Row 4 .* 'Total'"),
        ("y,x,x\n1,2,3\n", "Duplicated column name 'x'"),
        ("Y,x, Y\n1,2,3\n", "could be any of"),
        ("y,x\n" + DATES.replace("\n", " h\n"), "Remove any units"),
        ("y,x\n" + "".join(f"1,{k}%\n" for k in range(30)), "% signs"),
        ("y,x\n1,(0.5)\n2,(1.5)\n3,2\n", r"'\(0.5\)', '\(1.5\)' \(rows 2, 3\).*brackets"),
        ("y,x\n1,North\n2,north\n", "differ only in case"),
        ("y,x\n1,North\n2,South\n3,North.\n", r"'North', 'North.' \(row 4\)"),
        ("y,x\n1,N\n2,\uff2e\n", "differ only in case"),
        ("y,x\n1,Süd\n".encode() + "2,Süd\n".encode("cp1252"), "line 3 .*--encoding"),
        ("y,z\n1,2\n", "No column 'x' in data.txt"),
        ("1,2\n3,4\n", "No column 'y', 'x'"),
        ("y,x\n", "no rows"),
        (" \n", "is empty"),
        (bytes(range(256)), "not text"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), r"\.xls"),
        (SAME["workbook"][:2000], "damaged"),
        (SAME["parquet"][:-20], "damaged"),
        (workbook(a=[["y", "x"], [1, 2]], b=[["y", "x"], [3, 4]]), "--sheet"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "bytes",
)
def test_a_doubtful_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, "y ~ x")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("y;x\n1;1.234\n", {"decimal": ","}, 1234),
        ("y;x\n1;1.234\n", {"decimal": "."}, 1.234),
        ("y;x;unused\n1;1.234;0,5\n", {}, 1234),
        ("y,x\n1,1.234\n", {}, 1.234),
        ("y:x\n1:2\n", {"separator": ":"}, 2),
        ("y,x\n1,Łódź\n".encode("cp1250"), {"encoding": "cp1250"}, "Łódź"),
        ("y,x\n1,NA\n2,EU\n", {"na": ("",)}, "NA"),
        ("y,x\n1,-999\n2,3\n", {"na": ("-999",)}, np.nan),
        (pd.DataFrame({"y": [1, 2], "x": [-999, 3]}).to_parquet(), {"na": ("-999",)}, np.nan),
        (workbook(a=[["y", "x"], [1, 2]], b=[["y", "x"], [3, 4]]), {"sheet": "b"}, 4),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_options_settle_doubts(read, content, options, expected):
    np.testing.assert_equal(read(content, "y ~ x", **options)["x"].iloc[0], expected)


def test_unused_columns_cannot_cause_an_error(read):
    assert list(read("y,date\n" + DATES, "y ~ log(y) + . - date")["y"]) == [1] * 29


def test_everything_skipped_or_assumed_is_told(read, notes):
    read(("Title\n" + CLEAN.to_csv(index=False, na_rep="n/a").replace("\n", "\n\n", 1)).encode("cp1252"))
    for part in ("Windows-1252", "header, which is in row 2", "1 blank row", "'n/a' as missing", "factor with 3"):
        assert sum(part in note for note in notes) == 1


def test_new_rows_keep_the_levels_of_the_fit(frame, tmp_path):
    frame = frame.assign(
        zip=["01", "02", "A3"] * 20, dose=[0.5, 4] * 30, zone=["NA"] * 7 + ["EU"] * 53, ok=frame.a > 1.5
    )
    design = prepare("y ~ C(zip) + C(dose) + zone + ok", frame)
    (tmp_path / "new.csv").write_text(f"OK;zone;dose;zip\n{str(frame.ok[101]).upper()};NA;4,0;02\n")
    new = read_new(tmp_path / "new.csv", design.encoder, Options())
    np.testing.assert_array_equal(design.encoder.encode(new)[0], design.x[[1]])


@pytest.mark.parametrize(
    ("module", "limit", "name"),
    [
        (table, "MOST_BYTES", "clean"),
        (excel, "MOST_BYTES", "workbook"),
        *((grid, limit, "clean") for limit in ("MOST_ROWS", "MOST_CELLS", "MOST_COLUMNS")),
        *((parquet, limit, "parquet") for limit in ("MOST_ROWS", "MOST_CELLS", "MOST_COLUMNS", "MOST_BYTES")),
    ],
)
def test_limits(read, monkeypatch, module, limit, name):
    monkeypatch.setattr(module, limit, 3)
    with pytest.raises(InputError, match="too large: it has over 3 "):
        read(SAME[name])


def test_a_zip_file_is_no_workbook(read):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("data.csv", CSV)
    with pytest.raises(InputError, match="no Excel workbook"):
        read(file.getvalue())
