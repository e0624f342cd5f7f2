"""However a year's files are delivered, and whatever befalls the runs, the alerts are the same."""

import pytest
from pandas.testing import assert_frame_equal

from benchmarks import deliveries

from .helpers import slow


@pytest.mark.usefixtures("buhda")
@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_a_year_of_disorder_gives_the_alerts_of_one_clean_run(tmp_path, seed):
    found = deliveries.run(tmp_path, seed, skipped=0.65)
    assert_frame_equal(found.disorderly, found.clean)
    assert len(found.marked_new) == len(found.clean) > 50
    assert found.counts["killed"] > 0
    assert found.counts["failed"] > 0
