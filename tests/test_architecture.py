"""Rules of the source that import-linter does not see."""

import ast
import graphlib
from pathlib import Path

import psas_control

PACKAGE = Path(psas_control.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
}
# Not ours.
STANDARD = {"_replace", "_make", "_asdict", "_fields", "_getframe"}


def own_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
            yield node.attr


def test_no_file_reaches_into_the_private_attributes_of_another():
    reached = []
    for name, tree in TREES.items():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        foreign = used - set(own_names(tree)) - STANDARD
        reached += [(name, each) for each in foreign if each[0] == "_" and each[-1] != "_"]
    assert reached == []


def imports(node):
    if isinstance(node, ast.ImportFrom):
        yield node.module
        yield from (f"{node.module}.{each.name}" for each in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def test_no_imports_run_in_a_circle_even_inside_functions():
    graph = {name: set(imports(tree)) & set(TREES) for name, tree in TREES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_folder_is_crowded():
    folders = [path.parent for path in PACKAGE.rglob("__init__.py")]
    assert [folder.name for folder in folders if len(list(folder.glob("[!_]*.py"))) > 12] == []


def test_no_folder_hides_a_public_name():
    assert not {path.stem for path in PACKAGE.iterdir()} & set(psas_control.__all__)
