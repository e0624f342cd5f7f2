"""`submit`: the driver as a task on the cluster, which needs no client to stay."""

import contextlib
import os
import pickle
import time
from collections.abc import Hashable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import cloudpickle
import xarray as xr
from distributed import Client, Event, Future, fire_and_forget, futures_of, worker_client

from .._detect import Data
from .._errors import ExistingOutputError, InputError, RunError, listed
from ..engine import config
from ..engine.cluster import Cluster
from ..engine.interrupts import stop_if_asked
from ..engine.progress import Progress
from ..engine.workers import patience
from ..inputs.options import SEGMENT_DEFAULTS, Options
from ..inputs.request import Request, make_request
from ..io.finding import find_files
from ..io.opening import open_panel
from ..io.places import Place
from ..io.stored_results import open_result
from ..io.writers import holds_other_data
from ..pipeline.run import current_client
from .job import Job, carry_out, claimed
from .status import Claim


def submit(
    data: Data | str | os.PathLike[str],
    dim: Hashable | None = None,
    *,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    client: Client | None = None,
    storage_options: dict[str, Any] | None = None,
    **options: Any,
) -> Future:
    """Run `detect` with its driver on the cluster, and return a future of the result.

    This checks the input, and returns once the driver has begun. With an ``output`` the job goes
    on after the client has left, and ``buhda status`` follows it.

    Parameters
    ----------
    data
        As for `detect`, or a path for `open_panel`.
    output : path or URL, optional
        Its extension gives the format, as for ``buhda detect -o``.
    overwrite : bool
        Replace an existing output, once the new one is complete.
    client : distributed.Client, optional
        By default the current one.
    storage_options : dict, optional
        For the URLs of the input, the output and the checkpoint.
    **options
        Those of `detect`; or ``each=True`` and those of `detect_each`; or ``task="segment"`` and
        those of `segment`.

    Returns
    -------
    distributed.Future
        Of the Dataset that the call gives.

    Examples
    --------
    >>> import buhda_dask, distributed
    >>> cube = buhda_dask.simulate(changes=[50], chunks=(200, 32, 64))
    >>> with distributed.Client(n_workers=1, dashboard_address="127.0.0.1:0"):
    ...     buhda_dask.submit(cube).result().position.values
    array([50])
    """
    if unknown := options.keys() - {option.name for option in fields(Options)}:
        raise TypeError(f"submit() has no option {listed(sorted(unknown))}: see detect()")
    if options.get("task") == "segment":
        options = SEGMENT_DEFAULTS | options
    client = client or current_client()
    if client is None:
        raise InputError("submit needs a cluster: make a distributed.Client first, or use detect")
    chosen = replace(Options(**options), progress=False)
    inputs = _sources(data)
    if chosen.checkpoint is not None:  # a worker has another working directory
        inputs.append(Place.of(chosen.checkpoint))
        chosen = replace(chosen, checkpoint=inputs[-1].url)
    chosen = replace(chosen, scratch=chosen.scratch_folder)
    make = partial(make_request, data, dim, chosen)
    if isinstance(data, str | os.PathLike):
        places = find_files(data, storage_options)
        make = partial(_from_files, places, dim, chosen)
        inputs += places
    target = None if output is None else Place.of(output, storage_options)
    job = Job(make, tuple(inputs), target, None, overwrite, storage_options)
    job.check_targets()
    if target is not None and not isinstance(data, str | os.PathLike) and holds_other_data(target):
        raise ExistingOutputError(
            f"{target} is not a result, and could be the input: delete it, or choose another output"
        )
    with claimed(job) as claim:
        return detach(job, job.checked_request(), claim, client, keep=target is not None)


def _sources(data: Any) -> list[Place]:
    parts = [data, *data.data_vars.values()] if isinstance(data, xr.Dataset) else [data]
    names = (
        getattr(part, "encoding", {}).get("source")
        for part in parts
        if isinstance(part, xr.Dataset | xr.DataArray)
    )
    return [Place.of(name) for name in names if isinstance(name, str)]


def _from_files(places: list[Place], dim: Hashable | None, options: Options) -> Request:
    urls = [place.url for place in places]
    panel = open_panel(urls, dim=dim, scratch=options.scratch, storage_options=places[0].options)
    return make_request(panel, dim, options)


def detach(job: Job, request: Request, claim: Claim | None, client: Client, keep: bool) -> Future:
    """With `keep`, the job outlives its future."""
    cluster = Cluster(Progress(), client)
    cluster.wait_for_workers()
    for target in (job.output, job.plot):
        if target is not None and target.is_local:
            _check_shared(target, cluster)
    stop_if_asked()
    name = f"buhda-driver-{job.name}"
    persisted = futures_of([request.values, request.mask, request.scale])
    if persisted:  # they would go with the client that holds them
        client.publish_dataset(persisted, name=name)
    if claim is not None:
        claim.hand_over()
    # As bytes, or Dask would take the lazy arrays inside for inputs, and gather them.
    work = partial(
        _drive, _Parcel(cloudpickle.dumps(job)), config.snapshot(), name, bool(persisted)
    )
    future = client.submit(work, key=name, priority=1000)
    begun = Event(name, client)
    until = time.monotonic() + patience()
    while not begun.wait(timeout=0.25) and not future.done():
        if time.monotonic() > until:
            future.cancel()
            if persisted:
                client.unpublish_dataset(name)
            raise RunError(f"no worker was free to start the driver within {patience():g} s")
    if not begun.is_set() and future.status != "finished":
        future.result()
    begun.clear()
    if keep:
        fire_and_forget(future)
        _confirm(client, name)
    return future


def _check_shared(target: Place, cluster: Cluster) -> None:
    folder = os.path.dirname(target.url)
    os.makedirs(folder, exist_ok=True)
    if not cluster.workers.all_see(folder):
        raise InputError(
            f"cannot write {target} from the cluster: put it on a file system that the workers "
            "share, or on object storage"
        )


def _confirm(client: Client, name: str) -> None:
    """Return once the scheduler has heard all that this client has sent."""
    heard = client.submit(int, key=f"{name}-sent", priority=1000)
    with contextlib.suppress(TimeoutError):
        heard.result(timeout=patience())


class _Parcel:
    def __init__(self, content: bytes) -> None:
        self.content = content


def _drive(parcel: _Parcel, settings: dict[str, Any], name: str, published: bool) -> xr.Dataset:
    with config.carried(settings), worker_client() as client, client.as_current():
        try:
            held = client.get_dataset(name, default=None) if published else None
            job: Job = pickle.loads(parcel.content)
            if client.get_metadata([name], default=False):
                # Dask runs a finished task again when it loses the value. By now the output may
                # be another job's, so only the value is made again.
                request = job.checked_request()
                request = replace(request, options=replace(request.options, checkpoint=None))
                return carry_out(replace(job, output=None, plot=None), request, None, client)
            with claimed(job, detached=True) as claim:
                Event(name, client).set()
                result = carry_out(job, job.checked_request(), claim, client)
            client.set_metadata([name], True)
            del held
        finally:
            if published:
                client.unpublish_dataset(name)
    if job.output is not None and job.output.suffix == ".zarr":
        return open_result(job.output.url, storage_options=job.output.options)
    return result
