import os
import re

import jax
import nbformat
import pytest

from notebooks.refresh import NOTEBOOKS, execute

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.mark.slow
@each_notebook
def test_it_runs(path, tmp_path, monkeypatch):
    if path.stem == "cyclones" and not os.environ.get("BQSIM_DATA"):
        pytest.skip("BQSIM_DATA is not set, and tests download nothing")
    monkeypatch.setenv("BQSIM_QUICK", "1")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir or "")
    outputs = [output for cell in code_cells(execute(path, tmp_path)) for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@each_notebook
def test_it_is_stored_with_small_outputs_and_no_paths(path):
    cells = code_cells(nbformat.read(path, as_version=4))
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert path.stat().st_size < 600_000
    printed = "".join(output.get("text", "") for cell in cells for output in cell.outputs)
    assert not re.search(r"(?<![\w.])/\w+/|[A-Z]:\\", printed)
