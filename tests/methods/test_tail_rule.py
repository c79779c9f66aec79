"""The Gauss rule over a normal tail, against the truncated normal's moments."""

import pytest
from scipy import stats

from mdao_rel.methods.tail_rule import tail_rule


@pytest.mark.parametrize("start", [0.0, 2.33, 6.0])
@pytest.mark.parametrize("count", [2, 3, 5])
def test_it_is_exact_up_to_twice_its_nodes(start, count):
    nodes, weights = tail_rule(start, count)
    tail = stats.truncnorm(start, start + 30)
    assert nodes.min() > start
    for power in range(2 * count):
        assert weights @ nodes**power == pytest.approx(tail.moment(power), rel=1e-7)
