"""Imports point one way."""

import ast
import graphlib
import re
from pathlib import Path

import jaxsurv

ORDER = """support archive threads special data datasets nonparametric tracing grid likelihoods forms models families
time_weights estimation inference prediction checks fitting resampling report plot sklearn __init__""".split()  # noqa: SIM905
ROOT = Path(jaxsurv.__file__).parent


def imports(path):
    """The files that a file imports from, also inside functions and for types alone."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxsurv"):
            module = ROOT.parent / node.module.replace(".", "/")
            for alias in node.names:
                options = module / f"{alias.name}.py", module / alias.name / "__init__.py", module.with_suffix(".py")
                yield next((option for option in options if option.exists()), module / "__init__.py")


def test_imports_point_only_up_the_list_and_never_in_a_circle():
    def layer(path):
        return ORDER.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))

    graph = {path: set(imports(path)) for path in ROOT.rglob("*.py")}
    assert [(path, other) for path in graph for other in graph[path] if layer(other) > layer(path)] == []
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_one_file_relies_on_jax_extend():
    assert [path.name for path in ROOT.rglob("*.py") if re.search(r"jax\.(extend|_src)", path.read_text("utf-8"))] == [
        "jaxprs.py"
    ]
