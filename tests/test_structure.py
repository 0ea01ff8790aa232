import ast
import graphlib

import pytest

import mpiprox as mp
from mpiprox.experiment.composed import OPERATORS
from tests.helpers.commands import ROOT

LAYERS = [
    *({name} for name in ["common", "kernels", "readers", "network", "operators", "parallel"]),
    *({name} for name in ["problems", "runtime", "methods", "views", "results", "engine"]),
    *({name} for name in ["experiment", "sweeps", "reporting"]),
    {"cli", "_public"},
    {"run", "__main__", "__init__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
PACKAGE = ROOT / "mpiprox"


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_one_way_and_only_parallel_knows_mpi():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *inner in imports(path):
            assert top != "mpi4py" or layer == "parallel", path
            if top == "mpiprox" and inner and inner[0] != "__version__":
                assert LEVEL[inner[0]] <= LEVEL[layer], (path, inner)


def module_graph(package):
    """What each module imports, inside functions and for type checking too."""
    modules = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }

    def meant(parts):
        names = ".".join(parts), ".".join(parts[:-1])
        return [name for name in names if name in modules][:1]

    return {
        name: {module for parts in imports(path) for module in meant(parts)}
        for name, path in modules.items()
    }


def test_no_modules_import_each_other_in_a_circle():
    graph = module_graph(PACKAGE)
    assert "mpiprox.experiment.launch" in graph["mpiprox.experiment.experiment"]
    graphlib.TopologicalSorter(graph).prepare()


def test_a_circle_within_a_folder_would_be_seen(tmp_path):
    (folder := tmp_path / "package" / "inner").mkdir(parents=True)
    (folder / "a.py").write_text("from package.inner import b")
    (folder / "b.py").write_text("def late():\n    from package.inner.a import name")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(module_graph(folder.parent)).prepare()


def test_test_modules_share_code_only_through_the_helpers():
    for path in (ROOT / "tests").rglob("*.py"):
        for top, *inner in imports(path):
            assert top != "tests" or inner[0] == "helpers", (path, inner)


def test_every_public_operator_can_be_named_in_an_experiment_file():
    kinds = mp.Objective, mp.ConvexSet
    public = {name: getattr(mp, name) for name in mp.__all__}
    assert {
        n: v
        for n, v in public.items()
        if isinstance(v, type) and issubclass(v, kinds) and v not in kinds
    } == OPERATORS


@pytest.mark.parametrize("name", mp.__all__)
def test_every_public_name_is_in_the_manual(name):
    assert any(name in page.read_text() for page in (ROOT / "docs").glob("*.md"))
