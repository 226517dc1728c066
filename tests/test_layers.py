"""The package's imports, the lazy ones too, keep to the layers of docs/architecture.md."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torch_spargw"
LAYERS = [  # lowest first
    *("core", "space", "problem", "kernels", "solver", "result", "inputs", "jobs", "api", "nn"),
    *("files", "tu", "cli", "__init__", "__main__"),
]
BACK_ENDS = {"plain", "cpu", "gpu"}


def imports(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def faults(path, source):
    """`path` is relative to the package."""
    here = [*Path(path).with_suffix("").parts, ""]
    for name in imports(source, ".".join([PACKAGE.name, *Path(path).parts[:-1]])):
        top, layer, part, *_ = [*name.split("."), "", ""]
        if top in ("numba", "triton") and here[0] != "kernels":
            yield f"{path} imports {top}, which only the kernels may"
        if layer == "kernels" != here[0] and part in BACK_ENDS - {"plain"}:
            yield f"{path} imports {name}, past the kernels' interface"
        if top == "ot":
            yield f"{path} imports POT"
        if top != PACKAGE.name or layer == "__version__":
            continue
        if LAYERS.index(layer if layer in LAYERS else "__init__") > LAYERS.index(here[0]):
            yield f"{path} imports {name}, from a layer above"
        elif (
            layer == here[0] == "kernels" and here[1] in BACK_ENDS and part in BACK_ENDS - {here[1], "plain"}
        ):
            yield f"{path} imports {name}, from another back end"


def test_no_module_imports_a_layer_above_it_another_back_end_or_pot():
    sources = {path.relative_to(PACKAGE): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
    assert {path.parts[0].removesuffix(".py") for path in sources} == set(LAYERS)
    assert [fault for path, source in sources.items() for fault in faults(path, source)] == []


def test_the_modules_of_a_problem_import_each_other_without_a_cycle():
    needs = {
        path.stem: {
            name.split(".")[2]
            for name in imports(path.read_text("utf-8"), f"{PACKAGE.name}.problem")
            if ".problem." in name
        }
        for path in PACKAGE.glob("problem/*.py")
    }
    assert set(TopologicalSorter(needs).static_order()) == set(needs)


def test_few_modules_lie_loose_at_the_top():
    assert len(list(PACKAGE.glob("*.py"))) <= 8


@pytest.mark.parametrize(
    ("path", "source", "words"),
    [
        ("core/a.py", "def f():\n    from ..space import Space", "a layer above"),
        ("solver/__init__.py", "from .. import api", "a layer above"),
        ("result.py", "import torch_spargw.cli", "a layer above"),
        ("cli/a.py", "from torch_spargw import solve", "a layer above"),
        ("kernels/plain/a.py", "from .. import cpu", "another back end"),
        ("kernels/gpu/dense/a.py", "from ...cpu.jit import kernel", "another back end"),
        ("solver/a.py", "from ..kernels.cpu import jit", "past the kernels' interface"),
        ("solver/a.py", "import numba", "only the kernels"),
        ("api/a.py", "from ot.lp import emd", "POT"),
    ],
)
def test_a_wrong_import_is_caught(path, source, words):
    (fault,) = faults(path, source)
    assert words in fault
