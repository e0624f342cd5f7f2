import gc
import logging
import os
from pathlib import Path

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_name, "1")
os.environ["MPLBACKEND"] = "Agg"
os.environ["NUMBA_BOUNDSCHECK"] = "1"
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"  # it samples idle clusters too

import dask  # noqa: E402
import hypothesis  # noqa: E402
import pytest  # noqa: E402
from distributed import Client, LocalCluster  # noqa: E402

import buhda_dask  # noqa: E402

from .helpers import CHANGES, Command  # noqa: E402
from .nodes import Nodes  # noqa: E402

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30)
hypothesis.settings.load_profile("seeded")

# At Dask's own rates, a cluster that waits between tests takes an eighth of a core.
SELDOM_POLLED = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "1s",
}

OF_FILES = (
    "test_distributors",
    "test_known_products",
    "test_products",
    "test_table_layouts",
    "test_tables",
)
SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_collection_modifyitems(items):
    """One worker starts by reading files, since both would else compile the same kernels."""
    items.sort(key=lambda item: item.path.stem not in OF_FILES)


@pytest.fixture(autouse=True, scope="module")
def _short_collections():
    """numba makes and keeps millions of objects, which every collection would look over again."""
    gc.set_threshold(50_000)
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the folder ../shared, with the paper's cases and the real data, is absent")
    return SHARED


@pytest.fixture
def cube():
    """More series than the pilot samples, so that every pass goes to the blocks."""
    return buhda_dask.simulate(
        shape=(80, 48, 64), changes=CHANGES, size=[1, -3, 2], share=[1, 0.01, 0.1]
    )


@pytest.fixture
def store(cube, tmp_path):
    path = tmp_path / "cube.zarr"
    cube.chunk(y=12, x=32).to_zarr(path, consolidated=False)
    return path


@pytest.fixture
def buhda(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    with dask.config.set(SELDOM_POLLED):
        local = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="2GB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
            local_directory=tmp_path_factory.mktemp("workers"),
        )
    with local:
        yield local


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2, timeout=120)
        yield connected


@pytest.fixture
def nodes(tmp_path_factory):
    started = Nodes(tmp_path_factory.mktemp("nodes"))
    yield started
    started.close()
