import numpy as np
import pytest

from mvref.evaluation.metrics.curves import position_auc, share_within
from mvref.evaluation.tasks.hpatches import THRESHOLDS, _accuracies


def test_matching_accuracy_includes_its_threshold():
    curve = share_within(np.array([0.5, 2.0, 2.1, np.nan]), THRESHOLDS)
    assert curve[3:7].tolist() == [25, 50, 75, 75]
    assert _accuracies(curve[None])["auc_2px"] == 37.5


def test_a_pair_without_matches_scores_zero():
    assert not share_within(np.empty(0), THRESHOLDS).any()


def test_the_position_curve_is_flat_below_a_millimetre_and_counts_failures():
    errors = np.array([0.0009, 0.005, 0.05, np.inf])
    assert [position_auc(errors, limit) for limit in (0.001, 0.01, 0.1)] == pytest.approx([25, 37.5, 61.25])
