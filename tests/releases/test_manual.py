"""The Python examples of release 0.3's README and manual still run. manual-0.3 holds them, and is never edited."""

import json
import re
from pathlib import Path

import jax
import pytest

from docs.refresh import EXAMPLE, run

PAGES = sorted(Path(__file__).with_name("manual-0.3").glob("*.txt"))
# A last example, which prints whether each fit that the page left predicts finite numbers.
LAST_EXAMPLE = """
```python
import json

import numpy

import bqsim_jax

fits = {name: value for name, value in globals().items() if isinstance(value, bqsim_jax.Fit)}
if __name__ == "__main__":
    print(json.dumps({name: bool(numpy.isfinite(fit.predict().to_numpy()).all()) for name, fit in fits.items()}))
```
"""


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_runs_to_its_end_and_leaves_fits_that_predict(page, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir or "")
    text, extended = page.read_text(encoding="utf-8"), tmp_path / page.name
    extended.write_text(text + LAST_EXAMPLE, encoding="utf-8")
    *printed, last, _ = run(extended, tmp_path)
    assert len(printed) >= len(EXAMPLE.findall(text)) > 0

    is_finite = json.loads(last)
    assert set(re.findall(r"^(\w+) = bq\.(?:fit|load)\(", text, re.MULTILINE)) <= set(is_finite)
    assert all(is_finite.values()), is_finite
