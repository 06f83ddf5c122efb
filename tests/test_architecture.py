"""Imports point one way, as docs/architecture.md says."""

import ast
import graphlib
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "l2l0ops"

SOLVER = ["solvers", "backends", "objective", "functions", "operators", "_compile"]
CORE = ["tuning", *SOLVER]
PROBLEMS = ["imaging", "inversion", "tomography"]
MAY_IMPORT = {
    **{layer: CORE[index:] for index, layer in enumerate(CORE)},
    **{layer: [layer, *CORE] for layer in PROBLEMS},
    "baselines": ["baselines", "_compile"],
    "io": ["io", "tomography"],
    "slabs": ["slabs", "io", *PROBLEMS, *CORE],
    "recipes": ["recipes", "slabs", *PROBLEMS, *CORE],
    "experiments": ["experiments", "baselines", "io", "tomography", *CORE],
    "cli": ["cli", "experiments", "recipes", "slabs", "io", *PROBLEMS, *CORE],
}

# Where each public name lives, so that `lo.denoise` counts as an import of the recipes.
HOMES = {
    node.names[0].name: (node.module or node.names[0].name).split(".")[0]
    for node in ast.parse((PACKAGE / "__init__.pyi").read_text(encoding="utf-8")).body
    if isinstance(node, ast.ImportFrom)
}


def names_imported(source, package):
    """What some code imports: at load time, later, or only for its types."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("lo", "l2l0ops"):
            names.append(f"l2l0ops.{node.attr}")
    return [name for name in names if name.startswith("l2l0ops.")]


def layers_imported(source, package):
    ours = {name.split(".")[1] for name in names_imported(source, package)}
    return {HOMES.get(name, name) for name in ours} & MAY_IMPORT.keys()


def forbidden_imports(paths, allowed):
    found = []
    for path in paths:
        relative = path.relative_to(PACKAGE.parent)
        layers = layers_imported(path.read_text(encoding="utf-8"), ".".join(relative.parent.parts))
        found += [f"{relative} imports {layer}" for layer in layers - set(allowed)]
    return found


def test_every_subpackage_has_a_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == MAY_IMPORT.keys()


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    assert forbidden_imports((PACKAGE / layer).rglob("*.py"), MAY_IMPORT[layer]) == []


def test_no_modules_import_each_other_in_a_cycle():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    imports = {}
    for module, path in paths.items():
        package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
        names = names_imported(path.read_text(encoding="utf-8"), package)
        imports[module] = {name if name in paths else name.rpartition(".")[0] for name in names}
    graphlib.TopologicalSorter(imports).prepare()  # Raises, and names the cycle.


def test_nothing_swaps_the_warning_filters():
    """They belong to the whole process, so on threads a swap can outlast its block."""
    trees = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
    found = [
        path.name
        for path, tree in trees.items()
        for node in ast.walk(tree)
        if "catch_warnings" in (getattr(node, "attr", None), getattr(node, "id", None))
    ]
    assert found == []


def test_only_the_compilers_package_reaches_into_numba_or_llvm():
    private = re.compile(r"\b(llvmlite|numba\.(core|extending|misc|np))\b")
    outside = [path for path in PACKAGE.rglob("*.py") if "_compile" not in path.parts]
    assert [path.name for path in outside if private.search(path.read_text("utf-8"))] == []


def test_shared_modules_import_no_subpackage():
    assert forbidden_imports(PACKAGE.glob("_[a-z]*.py"), []) == []


@pytest.mark.parametrize(
    "source",
    [
        "import l2l0ops.recipes.runner",
        "from ..recipes import job",
        "def late():\n    from l2l0ops import denoise",
        "import l2l0ops as lo\nlo.denoise",
    ],
)
def test_each_form_of_import_is_seen(source):
    assert layers_imported(source, "l2l0ops.solvers") == {"recipes"}


def test_solving_loads_neither_tomography_nor_files():
    script = """
import sys, pylops, l2l0ops as lo
fit = lo.Term(pylops.Identity(3), lo.LeastSquares(), y=[1.0, 2.0, 4.0])
lo.MMSubspace(fit + lo.Term(lo.Differences(3), lo.Huber(1))).solve()
print(*sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    assert "l2l0ops.solvers" in loaded
    unwanted = {f"l2l0ops.{layer}" for layer in MAY_IMPORT.keys() - set(CORE)}
    assert loaded & (unwanted | {"xarray", "dask", "matplotlib"}) == set()
