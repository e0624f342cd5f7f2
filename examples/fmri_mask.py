"""Shifts of an fMRI scan's baseline, inside a mask: python fmri_mask.py BOLD.nii.gz MASK.nii.gz

OpenNeuro publishes such scans, and PyMVPA a slice of Haxby and others (2001).
"""

import sys

import nibabel

import buhda_dask

bold = buhda_dask.open_panel(sys.argv[1])
mask = nibabel.load(sys.argv[2]).get_fdata() > 0
result = bold.buhda.detect(mask=mask)
strongest = result.buhda.table().nlargest(12, "strength")
print(strongest.sort_values("position").to_string())
if len(strongest):
    result.buhda.plot_map(strongest.index[0]).figure.savefig("fmri_mask.png")
