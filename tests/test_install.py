"""The package as users get it: installed elsewhere, with nothing of the checkout on the path."""

import os
import re
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.slow


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of what a build needs."""
    folder = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "bqsim_jax", folder / "bqsim_jax")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """One user's home for both installations, so that the second finds the first's compiled programs."""
    return tmp_path_factory.mktemp("home")


def wheel(source, folder):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, source)  # by way of the sdist
    return next(folder.glob("*.whl"))


def git_url(source, folder):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    shutil.copytree(source, folder)
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    for command in (["init"], ["add", "."], ["commit", "--no-verify", "-m", "Test"]):
        run("git", *identity, *command, cwd=folder, env={k: v for k, v in os.environ.items() if "GIT_" not in k})
    return f"git+{folder.as_uri()}"


def installed(package, source, home, tmp_path):
    """A new environment's Python and packages folder, and the options that run a command as its user."""
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "JAX_", "XDG_", "BQSIM_"))
    }
    options = {"cwd": tmp_path, "env": environment | {"HOME": str(home), "PYRIGHT_PYTHON_IGNORE_WARNINGS": "1"}}
    python = tmp_path / "venv/bin/python"
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    # Borrow this environment's dependencies. Its own .pth files, which point at the checkout, are not followed.
    (packages,) = (tmp_path / "venv").glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed")
    run(python, "-m", "pip", "install", *offline, package(source, tmp_path / "package"), **options)
    return python, packages, options


def test_type_checkers_know_a_prediction_and_catch_a_wrong_argument(source, home, tmp_path):
    python, _, options = installed(wheel, source, home, tmp_path)
    (tmp_path / "script.py").write_text(
        "import bqsim_jax as bq\nreveal_type(bq.fit([[1]], [1]).predict([[1]]))\n"
        "bq.fit([[1]], [1], chains='4')\nbq.fitt\n"
    )
    for checker in (["mypy", "--python-executable"], ["pyright", "--pythonpath"]):
        said = subprocess.run(
            [sys.executable, "-m", *checker, python, "script.py"], capture_output=True, text=True, **options
        )
        found = dict(re.findall(r"script\.py:(\d)\S* (.*)", said.stdout))
        assert found.keys() == {"2", "3", "4"}, said.stdout + said.stderr
        assert found["2"].endswith('DataFrame"') and '"chains"' in found["3"] and '"fitt"' in found["4"]


@pytest.mark.parametrize("package", [wheel, git_url])
def test_the_demo_runs_once_installed(package, source, home, tmp_path):
    python, packages, options = installed(package, source, home, tmp_path)
    assert str(packages) in run(python, "-c", "import bqsim_jax; print(bqsim_jax.__file__)", **options)
    shipped = {path.relative_to(packages) for path in (packages / "bqsim_jax").rglob("*")}
    needed = {path.relative_to(source) for path in (source / "bqsim_jax").rglob("*.*") if path.suffix != ".pyc"}
    assert needed <= shipped

    (tmp_path / "out").mkdir()
    (tmp_path / "out/demo.png").write_text("an earlier plot")
    printed = run(python.with_name("bqsim"), "demo", **options)
    assert "bmi" in printed and "0.9" in printed
    assert (tmp_path / "out/demo-2.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "out/demo.png").read_text() == "an earlier plot"

    paper = "import bqsim_jax as bq; bq.fit('progression ~ bmi + bp', bq.datasets.load_diabetes(), model='paper')"
    run(python, "-c", paper, **options)
    (cache,) = home.rglob("programs")
    assert any(cache.iterdir()) and cache.stat().st_mode & 0o077 == 0
