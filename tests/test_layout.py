"""What import-linter cannot check."""

import ast
import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path
from typing import NoReturn

import openmdao
import pytest

ROOT = Path(__file__).parents[1]
PLUGINS = ["mdao_rel_fuzzy", "mdao_rel_load_sharing", "mdao_rel_supplier_bounds"]
SOURCES = {
    ".".join(path.relative_to(top).with_suffix("").parts).removesuffix(".__init__"): path
    for top in (ROOT, ROOT / "plugins")
    for path in top.glob("mdao_rel*/**/*.py")
}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in SOURCES.items()}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            for full in (f"{node.module}.{alias.name}" for alias in node.names):
                yield full if full in TREES else node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_no_files_import_each_other_even_in_a_ring():
    left = {name: set(imports(tree)) - {name} for name, tree in TREES.items()}
    while free := [name for name, needs in left.items() if not needs & left.keys()]:
        for name in free:
            del left[name]
    assert sorted(left) == []


def test_the_folders_of_the_tests_are_those_of_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    own = [folder for folder in folders if folder.parts[:1] not in [("cases",), ("plugins",)]]
    assert [folder for folder in own if not (ROOT / "mdao_rel" / folder).is_dir()] == []


def test_openmdaos_private_names_are_used_in_one_module():
    core = (Path(openmdao.__file__).parent / part for part in ("core", "solvers", "recorders"))
    text = "".join(path.read_text(encoding="utf-8") for top in core for path in top.glob("*.py"))
    theirs = set(re.findall(r"(?:self\.|def )(_[a-z]\w+)", text))
    nodes = [(name, node) for name, tree in TREES.items() for node in ast.walk(tree)]
    nodes = [(name, node) for name, node in nodes if name != "mdao_rel.openmdao_internals"]
    attributes = [(name, node) for name, node in nodes if isinstance(node, ast.Attribute)]
    ours = {node.attr for _, node in attributes if isinstance(node.ctx, ast.Store)}
    ours |= {node.name for _, node in nodes if isinstance(node, ast.FunctionDef)}
    ours |= {node.id for _, node in nodes if isinstance(node, ast.Name)}
    assert {(name, node.attr) for name, node in attributes if node.attr in theirs - ours} == set()


def public_definitions():
    """Each public name, and the public methods that this project gives its classes."""
    for package in map(import_module, ["mdao_rel", "mdao_rel.tables", *PLUGINS]):
        for name in package.__all__:
            yield name, (defined := getattr(package, name))
            for own in dir(defined) if inspect.isclass(defined) else ():
                owners = [kind for kind in defined.__mro__ if own in vars(kind)]
                is_ours = all(kind.__module__.startswith("mdao_rel") for kind in owners)
                member = getattr(defined, own, None)
                if own[0] != "_" and is_ours and inspect.isroutine(member) and callable(member):
                    yield f"{name}.{own}", member


def test_public_docstrings_list_the_parameters_and_what_is_returned():
    faults = []
    for name, defined in public_definitions():
        text = inspect.getdoc(defined) or ""
        is_class = inspect.isclass(defined)
        function = defined.__init__ if is_class else defined
        if not inspect.isroutine(function) or "Attributes\n-" in text:
            wanted, returns = [], False
        else:
            signature = inspect.signature(function)
            wanted = [own for own in signature.parameters if own not in ("self", "args", "kwargs")]
            returns = not is_class and signature.return_annotation not in (None, NoReturn)
        listed = re.findall(r"\w+", " ".join(re.findall(r"(?m)^(\*+\w+|[\w, ]+ :)", text)))
        faults += [f"{name}: {own}" for own in wanted if own not in listed]
        faults += [f"{name}: Returns"] * (returns and not re.search("(Returns|Yields)\n-", text))
        faults += [f"{name}: no docstring"] * (not text)
    assert faults == []


WITH_EXAMPLES = [name for name, path in SOURCES.items() if ">>> " in path.read_text("utf-8")]


@pytest.mark.parametrize("name", sorted(WITH_EXAMPLES))
def test_the_examples_in_docstrings_run(name):
    failed, attempted = doctest.testmod(import_module(name))
    assert (failed, attempted > 0) == (0, True)
