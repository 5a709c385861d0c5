"""Data flows one way, from grid files to the command line."""

import ast
from collections import Counter
from pathlib import Path

import networkx as nx

ROOT = Path(__file__).parents[1]
LAYERS = (
    "cases models basics components devices files grids network scenario solvers control design "
    "adapter results plant assessment simulation study exporting report api cli"
).split()


def imports():
    """Between the package's modules, those inside functions too."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removeprefix("pmpc."): path
        for folder in ("pmpc", "models")
        for path in (ROOT / folder).rglob("*.py")
    }
    graph = nx.DiGraph()
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and "." in name:
                home = name.rpartition(".")[0] if node.level else "pmpc"
                base = f"{home}.{node.module}" if node.level else node.module.removeprefix("pmpc.")
                named = {base, f"{base}.__init__", *(f"{base}.{each.name}" for each in node.names)}
                graph.add_edges_from((name, other) for other in named & files.keys() - {name})
    return graph


def test_no_module_imports_from_a_later_layer():
    def layer(module):
        return LAYERS.index(module.partition(".")[0])

    graph = imports()
    assert len(graph.edges) > 200
    assert [(a, b) for a, b in graph.edges if layer(b) > layer(a)] == []


def test_there_is_no_import_cycle():
    assert list(nx.simple_cycles(imports())) == []


def test_the_package_root_holds_only_the_layers():
    assert {path.name for path in (ROOT / "pmpc").glob("*.py")} == {"__init__.py", "__main__.py"}


def test_a_step_knows_neither_the_scenario_nor_the_network():
    graph = imports()
    reached = {
        other.partition(".")[0]
        for module in graph
        if module.startswith("control.")
        for other in nx.descendants(graph, module)
    }
    assert reached == {"basics", "control", "devices", "models", "solvers"}


def test_a_design_is_not_shown_the_true_system_or_its_events():
    imported = {b for a, b in imports().edges if a.startswith("design.")}
    assert "scenario.control" in imported
    assert not imported & {"scenario.system", "scenario.scenario", "scenario.schedule"}


def test_no_two_classes_have_one_name():
    names = Counter(
        node.name
        for folder in ("pmpc", "models")
        for path in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
