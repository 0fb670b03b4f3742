from pathlib import Path

import numpy as np
import pytest
from processes import run_python

from dolfinx_multimesh.adaptive.loop.balance import deal


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_with_a_serial_run(ranks):
    assert run_python(Path(__file__).with_name("on_ranks.py"), ranks=ranks).count("done") == ranks


@pytest.mark.parametrize("ranks", [1, 2, 3, 8])
def test_terms_are_dealt_out_evenly_and_then_stay(ranks):
    costs = np.random.default_rng(ranks).random(60) ** 3
    owners = deal(costs, np.zeros(60, int), ranks)
    assert np.bincount(owners, costs).max() < 1.08 * costs.sum() / ranks
    assert np.array_equal(deal(costs, owners, ranks), owners)
