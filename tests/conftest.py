import os
import warnings
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

if not torch.cuda.is_available():  # Triton reads this once, when it is first imported, which PyG may do
    os.environ.setdefault("TRITON_INTERPRET", "1")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers fill the cores; tests of threads ask for their own
    os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1"))
    torch.set_num_threads(1)

os.environ.setdefault("POT_BACKEND_DISABLE_JAX", "1")  # or importing POT loads any JAX it finds

settings.register_profile(
    "repeatable",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("repeatable")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(params=["numba", "torch"])
def backend(request, monkeypatch):
    """Runs the test on each CPU back end."""
    monkeypatch.setenv("SPARGW_BACKEND", request.param)
    return request.param


@pytest.fixture(params=["adaptive", "fixed", "full"])
def sampling(request):
    """Options for each sampling mode. "fixed" samples so few entries that small pairs are sampled too."""
    return {"sampling": request.param, **({"samples_per_node": 4} if request.param == "fixed" else {})}


@pytest.fixture
def ot():
    """POT, the oracle. It warns whenever an inner loop stops at its limit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield pytest.importorskip("ot")


@pytest.fixture
def tu_root():
    """Real TU sets, which are kept beside the checkout rather than in it."""
    root = Path(__file__).resolve().parents[2] / "shared" / "data" / "tu"
    if not root.is_dir():
        pytest.skip("needs the TU sets in ../shared/data/tu")
    return root


@pytest.fixture(autouse=True)
def _no_downloads(monkeypatch):
    """No test reaches the network: fetching a TU set fails as it does offline."""

    def offline(dataset):
        raise ConnectionError("offline")

    monkeypatch.setattr("torch_geometric.datasets.TUDataset.download", offline)


@pytest.fixture
def large_routes(monkeypatch):
    """Pairs of over 256 nodes take the routes of much larger ones, which keeps their tests quick."""
    monkeypatch.setattr("torch_spargw.solver.routes.QUICK_NODES", 256)
    monkeypatch.setattr("torch_spargw.solver.routes.DENSE_GRAPH_NODES", 256)


@pytest.fixture
def first_stage(monkeypatch):
    """Call it to leave a dense search its first stage only, with starts of so many mirror steps."""
    from torch_spargw.solver.dense import table

    def shorten(steps=None):
        monkeypatch.setattr(table, "ROUNDS", 0)
        monkeypatch.setattr(table, "EXPLORATION", 0)
        for name, recipe in table.RECIPES.items() if steps else ():
            monkeypatch.setitem(table.RECIPES, name, (*recipe[:3], steps, *recipe[4:]))
        table._rows.cache_clear()

    yield shorten
    table._rows.cache_clear()
