"""Imports run one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "bqsim_jax"
LAYERS = [
    "version",
    "errors",
    "numerics",
    "data",
    "runtime",
    "datasets",
    "model",
    "priors",
    "approximate",
    "estimation",
]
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
