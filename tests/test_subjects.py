"""Many subjects, each with runs, confounds and a mask of their own."""

from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import buhda_dask
from examples.tutorial_files import fmriprep_folder

from .helpers import noise, small_blocks

FILES = "fmriprep/*/func/*_"
GROUP = ("segment", FILES + "bold.nii.gz", "--stack", "subject", "--runs")


@pytest.fixture
def moving():
    """The first subject moves with the task, and the others at random."""
    task, motion = np.arange(120) // 20 % 2, noise(1, 120, 3)
    motion[:, 0] = task
    values = noise(0, 120, 30).reshape(120, 3, 10) + 3 * task[:, None, None] + 9 * motion[..., None]
    values[noise(2, 120, 30).reshape(values.shape) > 1.5] = np.nan
    coords = {"subject": ["a", "b", "c"]}
    panel = xr.DataArray(values, coords, ("time", "subject", "voxel"))
    return panel, xr.DataArray(motion, coords, ("time", "subject"))


def test_each_subject_has_their_own_confounds(moving):
    panel, motion = moving
    with small_blocks():
        result = panel.chunk(subject=2, voxel=5).buhda.segment(confounds=motion[:, ::-1]).compute()
    assert result.position.values.tolist() == [20, 40, 60, 80, 100]
    assert_allclose(abs(result.jump).mean(["change", "voxel"]), [0, 3, 3], atol=0.35)
    each = panel.buhda.detect_each(confounds=motion.to_dataset(name="x"), max_changes=6)
    assert each.changes_found[0].sum() <= 1 < each.changes_found[1:].median()


def test_what_cannot_be_matched_is_refused(moving):
    panel, motion = moving
    with pytest.raises(ValueError, match="no subject = c"):
        panel.buhda.detect(confounds=motion[:, :2])
    with pytest.raises(ValueError, match="differ between the series"):
        panel.buhda.monitor(confounds=motion)


def test_from_an_fmriprep_folder_to_events_and_maps(buhda):
    fmriprep_folder()
    words = "--mask", FILES + "mask.nii.gz", "--confounds", FILES + "timeseries.tsv"
    assert buhda(*GROUP, *words, "-o", "group.nc").code == 0
    result = buhda_dask.open_result("group.nc")
    masks = [nibabel.load(path).get_fdata() for path in Path().glob("fmriprep/sub-02/*/*mask*")]
    assert ((result.status.sel(subject="sub-02") == 0) == (masks[0] * masks[1] > 0)).all()

    assert buhda("show", "group.nc", "-o", "events.tsv").code == 0
    second = pd.read_csv("events_run-2.tsv", sep="\t")
    assert second.onset.tolist() == [0, 40, 90, 120]
    assert second.trial_type.tolist() == ["state_2", "state_0", "state_1", "state_0"]
    assert pd.read_csv("events.tsv", sep="\t").run.tolist() == [1] * 4 + [2] * 4

    Path("jumps_sub-03.nii.gz").write_text("precious")
    buhda("show", "group.nc", "-o", "jumps.nii.gz").refused("jumps_sub-03")
    assert buhda("show", "group.nc", "-o", "jumps.nii.gz", "--overwrite").code == 0
    jumps = result.jump.transpose("subject", ..., "change")
    assert_allclose(nibabel.load("jumps_sub-03.nii.gz").get_fdata(), jumps[2], rtol=1e-6)
    assert_allclose(nibabel.load("jumps.nii.gz").get_fdata(), jumps.mean("subject"), atol=1e-6)


def test_a_subject_without_a_run_or_a_table_is_named(buhda):
    fmriprep_folder()
    buhda(*GROUP, "--confounds", "fmriprep/sub-0[12]/func/*.tsv").refused("sub-03")
    next(Path().glob("fmriprep/sub-02/func/*run-2*bold*")).unlink()
    buhda(*GROUP).refused("same runs")
