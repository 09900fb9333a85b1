import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from mvref.evaluation.metrics.intervals import paired_margins


def mean(values):
    return {"mean": np.mean(values)}


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.integers(2, 60), st.integers(0, 1000))
def test_the_interval_of_a_mean_is_students_whatever_the_units_share(count, seed):
    rng = np.random.default_rng(seed)
    raw = 1000 * rng.normal(size=count)
    refined = raw + rng.normal(size=count)
    low, high = stats.ttest_rel(refined, raw).confidence_interval()
    assert paired_margins(raw, list(refined), mean)["mean"] == pytest.approx((high - low) / 2, rel=0.12)


def test_one_unit_or_an_unbounded_figure_has_no_interval():
    assert paired_margins([1], [2], mean) == {}
    both = lambda values: {"mean": values.mean(), "share": (values < 2).mean(), "none": None}  # noqa: E731
    assert paired_margins(np.array([1, 2, np.inf]), np.array([1, 1, 3]), both).keys() == {"share"}
    with pytest.raises(ValueError, match="not paired"):
        paired_margins([1, 2], [1], mean)
