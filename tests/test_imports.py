"""The modules of the package import each other in one direction only."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import fdiv_torch

ROOT = Path(fdiv_torch.__file__).parent


def test_no_modules_import_each_other():
    """Imports inside a function, or only for type checking, count too."""
    files = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in ROOT.rglob("*.py")
    }
    graph = {module: set() for module in files}
    for module, path in files.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in files else node.module for name in names}
    assert "fdiv_torch.deploy.predictions" in graph["fdiv_torch.deploy.policy"]
    TopologicalSorter(graph).prepare()  # It raises an error that names any cycle.
