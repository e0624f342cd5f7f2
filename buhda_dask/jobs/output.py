"""Output that is complete or recognisably not: written beside its place, then moved in."""

import contextlib
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import dask
import psutil
import xarray as xr

from .._errors import BrokenOutputError, ExistingOutputError, InputError, RunError, describe
from ..engine.pool import Runner
from ..inputs.request import Request
from ..io.places import Place, sync_entry
from ..io.stored_results import INCOMPLETE, open_stored, root_attributes
from ..io.table_files import TABLES
from ..io.writers import companion_names, companion_path, output_kind, write_file, write_zarr
from ..results.schema import with_date_encoding
from ..results.view import View
from .reporting import Report
from .status import Claim

SMALL_RESULT = 2**26  # bytes that the driver takes into memory

_ROOT = "zarr.json"
_UNFINISHED = {"zarr_format": 3, "node_type": "group", "attributes": {INCOMPLETE: 1}}


def check_target(target: Place, inputs: Iterable[Place], overwrite: bool) -> None:
    """Refuse an output that would destroy an input, or anything that the user has not given up."""
    for other in inputs:
        if target.holds(other) or other.holds(target):
            raise ExistingOutputError(
                f"{target} would overwrite the input or checkpoint {other}: choose another output"
            )
    try:
        if not target.exists():
            return
        is_folder = target.is_folder()
        attrs = root_attributes(target) if is_folder else {}
    except InputError:
        raise
    except Exception as error:  # each file system has errors of its own
        raise InputError(f"cannot reach {target}: {describe(error)}") from error
    if target.is_local and is_mount(target.url):
        raise ExistingOutputError(
            f"{target} is a mount point, which cannot be replaced in one step: "
            "mount the folder above it, or name an output inside it"
        )
    if is_folder and target.suffix == ".zarr" and (INCOMPLETE in attrs or not target.names()):
        return
    if is_folder and ("buhda_format" not in attrs or target.suffix != ".zarr"):
        raise ExistingOutputError(
            f"{target} is a folder that is not a result, and is never overwritten: "
            "choose another output"
        )
    if not overwrite:
        raise ExistingOutputError(
            f"{target} exists: pass --overwrite (overwrite=True) to replace it"
        )


def companion_of(output: Place, name: str) -> Place:
    return output.parent / companion_path(output.name, name)


def check_companions(
    output: Place, source: Request | View, inputs: Iterable[Place], overwrite: bool
) -> None:
    for name in companion_names(output_kind(output), source):
        check_target(companion_of(output, name), inputs, overwrite)


def is_mount(path: str) -> bool:
    """`os.path.ismount` misses a bind mount from the same disk."""
    path = os.path.realpath(path)
    return os.path.ismount(path) or any(m.mountpoint == path for m in psutil.disk_partitions(True))


def in_memory(result: xr.Dataset, runner: Runner) -> xr.Dataset:
    """Return a result with its lazy maps computed, all in one pass."""
    lazy = {name: v.data for name, v in result.variables.items() if v.chunks is not None}
    if not lazy:
        return result
    runner.progress.stage = "maps"
    loaded = result.copy()
    for name, values in runner.finish(dask.delayed(lazy)).items():
        loaded.variables[name].data = values
    return loaded


def _probe(staging: Place) -> None:
    try:
        if not (staging / "begun").exists():
            raise FileNotFoundError("it is not on a file system that the workers share")
        probe = staging / f"probe-{uuid.uuid4().hex}"
        probe.write(b"")
        probe.remove()
    except OSError as error:
        raise InputError(f"cannot write {staging}: {describe(error)}") from error


class Staging:
    """The folder `OUTPUT.partial`. Close it when the result has been used."""

    def __init__(self, output: Place, claim: Claim) -> None:
        if output.is_local:  # the link stays, and what it points to is replaced
            output = Place(os.path.realpath(output.url))
        self._output = output
        self._claim = claim
        self._kind = output_kind(claim.output)
        self._root = output.beside(".partial")
        self._own = self._root / claim.attempt
        with self._naming_errors(InputError):
            self._clear()
            (self._own / "begun").write(b"")

    def check_workers(self, runner: Runner) -> None:
        if self._kind == "zarr":
            runner.on_every_worker(partial(_probe, self._own))

    @contextlib.contextmanager
    def _naming_errors(self, kind: type[Exception] = RunError) -> Iterator[None]:
        try:
            yield
        except (InputError, RunError):
            raise
        except Exception as error:
            raise kind(f"cannot write {self._output}: {describe(error)}") from error

    def store(self, result: xr.Dataset, runner: Runner, report: Report) -> xr.Dataset:
        """Write the chosen changes, and return them in a form that needs no read of the input."""
        view = View(result)
        needs_maps = view.has_named_series or view.is_each or report.choice.is_by_series
        is_table = self._kind in (*TABLES, "events") and not needs_maps
        is_kept = report.selects or not (is_table or self._kind == "zarr")
        with self._naming_errors():
            result = report.select(View(self.keep(result, runner))).result if is_kept else result
            if self._kind == "zarr":
                self._write_store(result, self._own / "result.zarr", runner)
                self.commit()
                return _reopened(self._output)
            self.store_file(
                lambda path: write_file(result, self._kind, path, report.choice),
                companion_names(self._kind, view),
            )
        return result

    def keep(self, result: xr.Dataset, runner: Runner) -> xr.Dataset:
        """Compute a result once: into memory if it is small, or else into a store here."""
        with self._naming_errors():
            if result.nbytes <= SMALL_RESULT:
                return in_memory(result, runner)
            runner.on_every_worker(partial(_probe, self._own))
            self._write_store(result, self._own / "kept.zarr", runner)
            result = _reopened(self._own / "kept.zarr").drop_encoding()
            return with_date_encoding(result, result)

    def stage(self, result: xr.Dataset, runner: Runner) -> xr.Dataset:
        """Write a zarr store beside the output, and open it. `commit` moves it in."""
        with self._naming_errors():
            self._write_store(result, self._own / "result.zarr", runner)
            return _reopened(self._own / "result.zarr")

    def commit(self) -> None:
        with self._naming_errors():
            self._claim.check()
            check_target(self._output, (), overwrite=True)
            move_in = self._swap_folders if self._output.is_local else self._copy_in
            move_in(self._own / "result.zarr")

    def _write_store(self, result: xr.Dataset, staged: Place, runner: Runner) -> None:
        runner.progress.stage = "writing the maps"
        write_zarr(result, staged, runner)

    def store_file(self, write: Callable[[str], None], companions: Iterable[str] = ()) -> None:
        """`write` makes the whole file at a local path, and beside it the named companions."""
        is_local = self._output.is_local
        with (
            self._naming_errors(),
            tempfile.TemporaryDirectory(
                prefix="buhda-", dir=self._own.url if is_local else None
            ) as folder,
        ):
            path = os.path.join(folder, f"result{self._claim.output.suffix}")
            write(path)
            self._claim.check()
            for name in companions:  # the output itself comes last, and so marks them as done
                self._move_in(companion_path(path, name), companion_of(self._output, name))
            self._move_in(path, self._output)
            if self._kind == "geotiff":
                self._replace_sidecars(path)

    def _move_in(self, path: str, target: Place) -> None:
        if target.is_local:
            sync_entry(path)
            os.replace(path, target.url)
            sync_entry(target.parent.url)
            return
        fs = target.fs
        staged = (self._own / os.path.basename(path)).url
        fs.put_file(path, staged)
        if fs.size(staged) != os.path.getsize(path):
            raise BrokenOutputError
        try:
            fs.cp_file(staged, target.url)
        except NotImplementedError:  # SFTP and its like rename instead
            fs.mv(staged, target.url)

    def _replace_sidecars(self, path: str) -> None:
        """GDAL would show an earlier map's overviews, mask or georeference over the new one."""
        for ending in (".aux.xml", ".ovr", ".msk"):
            if os.path.exists(path + ending):  # it holds a CRS that GeoTIFF cannot
                self._output.beside(ending).write(Place(path + ending).read())
            else:
                self._output.beside(ending).remove()

    def _swap_folders(self, staged: Place) -> None:
        staged.sync()
        if self._output.exists():
            os.rename(self._output.url, (self._root / "previous").url)
        os.rename(staged.url, self._output.url)

    def _copy_in(self, staged: Place) -> None:
        """Object stores cannot rename, so the output is marked incomplete meanwhile."""
        root = self._output / _ROOT
        root.write(json.dumps(_UNFINISHED).encode())
        for name in set(self._output.names()) - {_ROOT}:
            (self._output / name).remove()
        staged.copy_files([name for name in staged.files() if name != _ROOT], self._output)
        if set(staged.files()) - set(self._output.files()):
            raise BrokenOutputError
        root.write((staged / _ROOT).read())

    def _clear(self) -> None:
        """Mend a move that was cut short, then remove whatever any attempt has left.

        An error of the storage ends this, so nothing goes before the output is known to be whole.
        """
        previous = self._root / "previous"
        if self._output.is_local and previous.exists():
            if "buhda_format" not in root_attributes(self._output):
                os.rename(previous.url, self._output.url)  # it replaces at most an empty folder
            sync_entry(self._output.parent.url)
        elif not self._output.is_local and INCOMPLETE in root_attributes(self._output):
            for name in self._root.names():
                if "buhda_format" in root_attributes(staged := self._root / name / "result.zarr"):
                    self._copy_in(staged)
        for name in self._root.names():
            if name != "previous" and not _is_attempt(name):
                raise ExistingOutputError(f"{self._root} is in the way, and not ours: move it")
        if self._output.is_local:  # cancelled tasks may still be writing there
            shutil.rmtree(self._root.url, ignore_errors=True)
        else:
            self._root.remove()

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the next run tidies up
            if self._claim.is_held():
                self._clear()


@contextlib.contextmanager
def staging_for(output: Place) -> Iterator[Staging]:
    """Claim an output, and tidy up when it has been written."""
    with (
        Claim(output, uuid.uuid4().hex) as claim,
        contextlib.closing(Staging(output, claim)) as staging,
    ):
        yield staging
    claim.release()


def _reopened(store: Place) -> xr.Dataset:
    return open_stored(store, "zarr", chunks={})


def _is_attempt(name: str) -> bool:
    return len(name) == 12 and set(name) <= set("0123456789abcdef")
