"""Imports point one way."""

import ast
from pathlib import Path

import jaxsurv

ORDER = """errors runtime programs arrays threads limits tables archive numerics special data datasets grid likelihoods
models families time_weights estimation inference population resampling report plot __init__""".split()  # noqa: SIM905


def test_imports_point_only_up_the_list():
    root = Path(jaxsurv.__file__).parent
    for path in root.rglob("*.py"):
        own = ORDER.index(path.relative_to(root).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxsurv"):
                for part in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert ORDER.index(part) <= own, (path, part)
