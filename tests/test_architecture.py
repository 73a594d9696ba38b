import ast
import graphlib
import re
from collections import Counter

import pdeland as pl

import pytest
from launch import ROOT

ORDER = [
    "spaces",
    "solvers",
    "operators",
    "penalties",
    "inference",
    "methods",
    "files",
    "checkpoints",
    "meshes",
    "readings",
    "models",
    "problem",
    "report",
    "cli",
]


def imports_in(path):
    """Yield each imported name in parts, also from inside functions and under TYPE_CHECKING."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def imports_of(folder):
    paths = (ROOT / "pdeland" / folder).rglob("*.py")
    return [(path.name, name) for path in paths for name in imports_in(path)]


def python_files(folder):
    return (ROOT / folder).rglob("*.py")


def file_of(name):
    """Return the file that an imported name comes from."""
    stem = ROOT.joinpath(*name)
    files = [path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()]
    return files[0] if files else file_of(name[:-1])


def test_every_folder_has_its_place():
    assert {path.parent.name for path in ROOT.glob("pdeland/*/__init__.py")} == set(ORDER)


def test_no_files_import_each_other_in_a_circle():
    needs = {
        path: {file_of(name) for name in imports_in(path) if name[0] == "pdeland"} - {path}
        for path in ROOT.glob("pdeland/**/*.py")
    }
    graphlib.TopologicalSorter(needs).prepare()  # Its error lists the circle.


def test_no_folder_holds_more_than_a_quarter_of_the_lines():
    def lines(folder):
        return sum(path.read_text().count("\n") for path in folder.rglob("*.py"))

    limit = lines(ROOT / "pdeland") / 4
    assert [folder for folder in ORDER if lines(ROOT / "pdeland" / folder) > limit] == []


def test_no_folder_has_more_than_fifteen_files():
    counts = Counter(path.parent for name in ("pdeland", "tests") for path in python_files(name))
    assert [folder for folder, count in counts.items() if count > 15] == []


def test_the_tests_have_the_packages_folders():
    folders = {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}
    assert folders and folders <= set(ORDER)


def test_the_architecture_page_names_every_folder_and_only_files_that_exist():
    page = (ROOT / "docs/architecture.md").read_text()
    named = set(re.findall(r"`([\w/]+(?:/|\.pyi?|\.html))`", page))
    paths = [path for name in ("pdeland", "tests") for path in ROOT.glob(f"{name}/**/*")]
    paths += [ROOT / "pdeland", ROOT / "tests"]
    present = [f"/{path.relative_to(ROOT)}" + "/" * path.is_dir() for path in paths]
    assert [name for name in named if not any(p.endswith(f"/{name}") for p in present)] == []
    folders = {path.parent.name for path in python_files("pdeland")}
    assert [name for name in folders if f"{name}/" not in page] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("demos/**/*.py")), ids=lambda path: path.name)
def test_demos_use_public_names_only(path):
    assert [name for name in imports_in(path) if name[0] == "pdeland" and name[1:]] == []
    nodes = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.Attribute)]
    assert {n.attr for n in nodes if ast.unparse(n.value) == "pl"} <= set(pl.__all__)


@pytest.mark.parametrize("folder", ORDER)
def test_a_folder_imports_only_from_those_above_it(folder):
    shared = {"errors", "_display", "_stack", "_compat", "_jit", "_notices", "__version__"}
    allowed = {*ORDER[: ORDER.index(folder) + 1], *shared}
    ours = [(file, name) for file, name in imports_of(folder) if name[0] == "pdeland"]
    assert [(file, name) for file, name in ours if len(name) < 2 or name[1] not in allowed] == []


def test_the_loop_knows_neither_ufl_nor_petsc():
    forbidden = {"ufl", "basix", "dolfinx", "petsc4py", "solvers"}
    assert [found for found in imports_of("methods") if forbidden & set(found[1][:2])] == []


def test_other_libraries_private_names_are_used_in_one_module():
    """A private attribute is ours if the package defines or assigns one of that name."""
    ours, used = {"_replace", "_fields", "_asdict", "_exit"}, []  # These four are documented.
    for path in set(ROOT.glob("pdeland/**/*.py")) - {ROOT / "pdeland/_compat.py"}:
        for node in ast.walk(ast.parse(path.read_text())):
            name = getattr(node, "attr", None) or getattr(node, "id", None)
            if isinstance(node, ast.FunctionDef):
                ours.add(node.name)
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                ours.add(name)
            elif isinstance(node, ast.Attribute):
                used.append((path.name, name))
            elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
                used.append((path.name, ast.unparse(node.args[1]).strip("'")))
        used += [(path.name, part) for n in imports_in(path) if n[0] != "pdeland" for part in n]
    is_private = re.compile(r"_[^_].*|cpp|__new__").fullmatch
    assert [(file, name) for file, name in used if is_private(name) and name not in ours] == []
