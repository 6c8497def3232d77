"""The competition of Heaton et al. (2019): filling the cloud gaps of a satellite image."""

import pytest

from tests.benchmarks.heaton import TURNED, fill, read, scores


@pytest.mark.slow
def test_the_scores_match_the_best_published(data):
    ds = read(data, "satellite")
    # A tenth of an error hardly changes a score, and takes a third of the time.
    rmse, crps, coverage = scores(ds, *fill(ds, TURNED, tolerance=0.1))
    assert crps <= 0.83
    assert rmse <= 1.65
    assert 0.93 <= coverage <= 0.97
