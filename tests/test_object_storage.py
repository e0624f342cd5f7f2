import itertools
import threading

import pytest
import s3fs
from moto.server import create_backend_app
from werkzeug.serving import make_server

import buhda_dask
from buhda_dask._errors import redact

from .helpers import CHANGES

SECRET = "made-up-secret"


@pytest.fixture(scope="module")
def options():
    # moto's own server looks for the service on every request, which takes half of its time.
    server = make_server("127.0.0.1", 0, create_backend_app("s3"), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{server.port}"
    options = {"key": "made-up-key", "secret": SECRET, "endpoint_url": url}
    s3fs.S3FileSystem(**options).mkdir("bucket")
    yield options
    server.shutdown()


@pytest.mark.slow
def test_input_output_and_checkpoint(options, store, buhda, cluster, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    fs = s3fs.S3FileSystem(**options, use_listings_cache=False)
    fs.put(str(store), "bucket/cube.zarr", recursive=True)
    given = [word for pair in options.items() for word in ("--storage-option", "=".join(pair))]
    run = ("detect", "s3://bucket/cube.zarr", "--json", "--checkpoint", "s3://bucket/ck", *given)

    first = buhda(*run, "-o", "s3://bucket/r.zarr", "--scheduler", cluster.scheduler_address)
    buhda(*run, "-o", "s3://bucket/r.zarr").refused("--overwrite")
    buhda(*run, "-o", "s3://bucket/cube.zarr", "--overwrite").refused("the input")
    second = buhda(*run, "-o", "s3://bucket/r.zarr", "--overwrite")
    third = buhda("show", "s3://bucket/r.zarr", "--json", "-o", "s3://bucket/r.nc", *given)
    assert first.positions == second.positions == third.positions == CHANGES
    assert "resuming" in second.err
    assert buhda("status", "s3://bucket/r.zarr", *given).out.startswith("done")
    for name in ("r.zarr", "r.nc"):
        result = buhda_dask.open_result(f"s3://bucket/{name}", storage_options=options)
        assert result.scale.notnull().all()
    assert fs.ls("bucket") == [f"bucket/{name}" for name in ("ck", "cube.zarr", "r.nc", "r.zarr")]
    assert SECRET not in first.out + first.err + second.err
    assert not any(
        SECRET.encode() in content
        for content in fs.cat("bucket", recursive=True, on_error="omit").values()
    )

    buhda("detect", "s3://bucket/none.zarr", *given).refused("does not exist")
    buhda(*run, "-o", "s3://no-bucket/r.zarr").refused("s3://no-bucket/r.zarr")


@pytest.mark.slow
def test_a_watch(options, cube, buhda):
    given = [word for pair in options.items() for word in ("--storage-option", "=".join(pair))]
    line = ("monitor", "in.nc", "--state", "s3://bucket/watch/w.zarr", *given)
    for last, told in ((38, "no alerts"), (50, "confirmed"), (50, "no new dates")):
        (cube[:last, :8, :8] + 9 * (cube.time[:last] > cube.time[40])).rename("v").to_netcdf(
            "in.nc"
        )
        ran = buhda(*line)
        assert told in ran.out, ran.err
    s3fs.S3FileSystem(**options).rm("bucket/watch", recursive=True)


def test_credentials_in_a_url_are_dropped():
    text = "cannot read ftp://me:secret@host/a.zarr or https://host/b.nc?token=secret&x=1 now"
    assert redact(text) == "cannot read ftp://host/a.zarr or https://host/b.nc now"


@pytest.mark.slow
def test_an_output_is_never_a_glob(options, store, buhda):
    counts = {"s1.zarr": 3, "s[1].zarr": 2, "s*.zarr": 2}
    fs = s3fs.S3FileSystem(**options, use_listings_cache=False)
    given = [word for pair in options.items() for word in ("--storage-option", "=".join(pair))]
    fs.mkdirs("literal", exist_ok=True)
    run = ("detect", store, "--overwrite", *given, "-o")
    assert buhda(*run, "s3://literal/s1.zarr").code == 0
    before = fs.find("literal/s1.zarr")
    for name, most in itertools.product(["s[1].zarr", "s*.zarr"], (1, 2)):
        assert buhda(*run, f"s3://literal/{name}", "--max-changes", most).code == 0
    assert fs.find("literal/s1.zarr") == before
    for stored, count in counts.items():
        result = buhda_dask.open_result(f"s3://literal/{stored}", storage_options=options)
        assert result.jump.compute().shape[0] == count
