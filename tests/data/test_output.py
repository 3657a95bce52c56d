import csv

import numpy as np
import pandas as pd
import pytest

from bqsim_jax import InputError
from bqsim_jax.data.output import atomic_path, write_csv


def test_text_stays_text_and_numbers_stay_exact(tmp_path):
    texts = ["=1+1", " +A1", "-2+3", "@SUM(A1)", "\t=1", "a\r=1+1", "größe"]
    values = -np.random.default_rng(0).lognormal(0, 20, len(texts))
    table = pd.DataFrame({"=name": pd.Categorical(texts), "value": values}, index=pd.Index(texts, name="term"))
    write_csv(table, tmp_path / "t.csv")
    with open(tmp_path / "t.csv", encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["\ufeffterm", "'=name", "value"]
    expected = [f"'{text}" for text in texts[:5]] + texts[5:]
    assert [row[0] for row in rows] == [row[1] for row in rows] == expected
    assert [float(row[2]) for row in rows] == list(values)
    assert list(table["=name"]) == texts


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "new" / "t.csv"
    write_csv(pd.DataFrame({"a": [1]}), path)
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "a\n1\n"
    assert list(path.parent.iterdir()) == [path]


def test_replacing_keeps_links_and_permissions(tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.touch(mode=0o600)
    link.symlink_to(real)
    write_csv(pd.DataFrame({"a": [1]}), link)
    assert link.is_symlink() and real.read_text() == "a\n1\n" and real.stat().st_mode & 0o777 == 0o600


def test_impossible_paths_are_input_errors(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path, tmp_path / "file" / "t.csv"):
        with pytest.raises(InputError, match="Cannot write"):
            write_csv(pd.DataFrame({"a": [1]}), path)
