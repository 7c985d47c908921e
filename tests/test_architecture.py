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


def is_packed(node):
    """Say whether a statement is ``a, b = x, y``, where no value reads one of the targets."""
    if not isinstance(node, ast.Assign) or not isinstance(node.value, ast.Tuple):
        return False
    if not isinstance(node.targets[0], ast.Tuple):
        return False
    read = {ast.unparse(each) for each in ast.walk(node.value)}
    return not any(ast.unparse(each) in read for each in node.targets[0].elts)


def test_a_line_assigns_one_thing():
    packed = [
        (name, n.lineno) for name, tree in TREES.items() for n in ast.walk(tree) if is_packed(n)
    ]
    assert packed == []


def test_only_the_evaluation_runs_a_loop_for_a_design():
    runners = {"sampled_response", "switching_response", "fate_of"}
    for name, tree in TREES.items():
        if name.startswith("psas_control.synthesis"):
            assert not runners & {each.rpartition(".")[2] for each in imports(tree)}, name


def test_no_design_method_depends_on_the_number_of_states():
    users = [
        name
        for name, tree in TREES.items()
        if "psas_control.base.linalg.LARGE" in set(imports(tree))
    ]
    assert [name for name in users if name.split(".")[1] in ("synthesis", "evaluation")] == []
