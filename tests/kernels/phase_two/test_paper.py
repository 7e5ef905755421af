"""The work that IA* and EA* count, against the paper's Table I."""

import pytest

import tailbite
from benchmarks.paper_table import PUBLISHED, mean_work
from support.channel import wimax_blocks


@pytest.mark.parametrize("ebn0", [2, 3, 4, 5])
def test_table_one(ebn0):
    work = mean_work(ebn0, searched=4000)
    for method, (evaluations, _) in work.items():
        published = PUBLISHED[method][ebn0][0]
        # The paper rounds to whole numbers, which counts where it prints a 3.
        assert 0.65 * (published - 0.5) < evaluations < 1.35 * (published + 0.5)
    assert (work["ea*"] < work["ia*"]).all()


def test_counts_are_absent_unless_asked_for_and_zero_outside_phase_two():
    llrs = wimax_blocks(300, 2)
    assert tailbite.decode(llrs, "wimax", method="ea*").operations is None
    result = tailbite.decode(llrs, "wimax", method="ea*", count_work=True)
    assert not result.operations[~result.searched].any()
    assert result.operations[result.searched].any()
