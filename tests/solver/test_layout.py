"""The solver's imports point one way, and only `functions/` reads the table of parameters."""

import ast
import graphlib
from pathlib import Path

import proxserve.solver

ROOT = Path(proxserve.solver.__file__).parent
ORDER = "selfcheck api backend strategy methods presolve termination problem functions linalg backends"
ORDER += " stacks arrays errors"
COLUMNS = {"H", "A", "B", "C", "D", "E", "LOWER", "UPPER", "LEFT", "KINK", "RIGHT", "LINEAR"}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in ROOT.rglob("*.py")
    if path.stem != "__init__"
}


def imports(name):
    """Each module of the solver that `name` imports anywhere in its text, with what it takes from it."""
    for node in ast.walk(ast.parse(MODULES[name].read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("proxserve.solver."):
            source = node.module.removeprefix("proxserve.solver.")
            for alias in node.names:
                yield (source, alias.name) if source in MODULES else (f"{source}.{alias.name}", None)


def test_imports_point_down_and_form_no_circle():
    rank = ORDER.split().index
    graph = {name: {source for source, _ in imports(name)} for name in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)
    upward = [(a, b) for a in graph for b in graph[a] if rank(b.split(".")[0]) < rank(a.split(".")[0])]
    assert not upward


def test_no_method_imports_another():
    for name in MODULES:
        if name.startswith("methods.") and name != "methods.interface":
            folders = {source.split(".")[1] for source, _ in imports(name) if source.startswith("methods.")}
            assert folders <= {name.split(".")[1], "interface"}, name


def test_only_functions_know_the_tables_columns():
    for name in MODULES:
        if not name.startswith("functions."):
            taken = {what for source, what in imports(name) if source == "functions.table"}
            assert not taken & {*COLUMNS, None}, name
