"""The README's and the manual's ```python blocks run: in order, a page at a time, in an empty folder."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```python *\n(.*?)^```", re.DOTALL | re.MULTILINE)


def script(page):
    """The page with all but its code blanked out, so that a traceback gives the page's own line numbers."""
    text, code = page.read_text(encoding="utf-8"), ""
    for block in BLOCK.finditer(text):
        code += "\n" * (text.count("\n", 0, block.start(1)) - code.count("\n")) + block[1]
    return code


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if script(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    import jax

    path = tmp_path / f"page-{page.stem}.py"
    path.write_text(script(page), encoding="utf-8")
    shared = {"MPLBACKEND": "Agg", "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir or ""}
    done = subprocess.run([sys.executable, path], cwd=tmp_path, env=os.environ | shared, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-4000:]


def test_links_between_pages_lead_somewhere():
    broken = [
        f"{page.name}: {target}"
        for page in PAGES
        for target in re.findall(r"\]\((?![a-z]+:)([\w./-]+)[^)]*\)", BLOCK.sub("", page.read_text(encoding="utf-8")))
        if not (page.parent / target).exists()
    ]
    assert PAGES and not broken
