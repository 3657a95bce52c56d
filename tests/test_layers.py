"""Imports run one way."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "bqsim_jax"
LAYERS = ["version", "errors", "numerics", "data", "runtime", "datasets", "model", "priors", "approximate", "calibrate"]
LAYERS += [
    "samplers",
    "impute",
    "fitting",
    "interop",
    "results",
    "api",
    "pure",
    "studies",
    "kernels",
    "estimator",
    "cli",
    "__main__",
]


def imports():
    """Each module's imports from the package, those inside functions included."""
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        nodes = [
            node for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        found = {f"{node.module}{end}" for node in nodes for end in ("", *(f".{name.name}" for name in node.names))}
        graph[".".join(path.relative_to(PACKAGE).with_suffix("").parts)] = {
            name.removeprefix("bqsim_jax.") for name in found if name.startswith("bqsim_jax.")
        }
    return {module: used & graph.keys() for module, used in graph.items() if module != "__init__"}


def test_no_layer_imports_a_later_one():
    def rank(module):
        return LAYERS.index(module.split(".")[0])

    assert not [(module, other) for module, used in imports().items() for other in used if rank(other) > rank(module)]


def test_there_is_no_cycle():
    graph = imports()
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_the_runtime_knows_no_statistics():
    used = set().union(*(used for module, used in imports().items() if module.startswith("runtime")))
    assert {module.split(".")[0] for module in used} == {"runtime", "errors"}


def test_only_those_who_build_a_posterior_ask_whether_the_model_is_calibrated():
    asks = re.compile(r"\.calibrated\b|\[.calibrated.\]")
    files = [path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".html")]
    found = {path.relative_to(PACKAGE).as_posix() for path in files if asks.search(path.read_text(encoding="utf-8"))}
    assert found == {
        "model/spec.py",
        "fitting/task.py",
        "fitting/run.py",
        "fitting/standardise.py",
        "interop/density.py",
        "api.py",
        "pure.py",
        "fitting/batch.py",
        "fitting/arrays.py",
        "fitting/pure.py",
        "fitting/fitted.py",
        "samplers/plans.py",
        "studies/replicate.py",
    }
