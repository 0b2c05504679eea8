"""The rules of docs/architecture.md that import-linter cannot state."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import bayesinv as bi

ROOT = Path(bi.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in ROOT.rglob("*.py")
}


def imported(node):
    """The modules that some code imports when it runs, lazy imports included."""
    if isinstance(node, ast.ImportFrom):
        yield from (name if (name := f"{node.module}.{a.name}") in TREES else node.module for a in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported(child)


def test_no_files_import_each_other_in_a_circle():
    # A result's .plot() hands itself to plot/ when it is called.
    graph = {
        name: {other for other in imported(tree) if name.startswith("bayesinv.plot") or ".plot" not in other}
        for name, tree in TREES.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) >= len(TREES)


def test_only_priors_and_noise_ask_for_the_class_of_one():
    concrete = {*bi.priors.__all__, *bi.noise.__all__, "Blocks", "SparsePrior", "GaussianPrior"} - {"Prior", "Noise"}
    found = [
        f"{name}: {ast.unparse(node)}"
        for name, tree in TREES.items()
        if not name.startswith(("bayesinv.priors", "bayesinv.noise", "bayesinv._core"))
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
        if concrete & {getattr(part, "id", None) or getattr(part, "attr", None) for part in ast.walk(node.args[1])}
    ]
    assert not found
