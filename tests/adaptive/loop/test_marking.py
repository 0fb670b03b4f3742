import numpy as np
import pytest

from dolfinx_multimesh.marking import mark


@pytest.mark.parametrize("theta", [0.01, 0.3, 0.5, 0.9, 1.0])
@pytest.mark.parametrize("seed", range(10))
def test_the_marked_set_is_as_small_as_sorting_makes_it(seed, theta):
    rng = np.random.default_rng(seed)
    draw = rng.random if seed % 2 else lambda n: rng.choice([0.0, 1.0, 2.0, 4.0], n)
    indicators = [draw(n) for n in rng.integers(0, 60, 5)]
    marked = mark(indicators, theta)
    chosen = np.concatenate([v[m] for v, m in zip(indicators, marked, strict=True)])
    ordered = np.sort(np.concatenate(indicators))[::-1]
    running = np.cumsum(ordered**2)
    assert np.array_equal(
        np.sort(chosen)[::-1], ordered[: np.searchsorted(running, theta * running[-1]) + 1]
    )


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_units_do_not_matter(scale):
    assert mark([scale * np.array([1.0, 3.0, 2.0])], 0.7)[0].tolist() == [1, 2]


def test_nothing_is_marked_without_an_error():
    assert [len(m) for m in mark([np.zeros(3), []])] == [0, 0]


@pytest.mark.parametrize(
    ("indicators", "theta", "cause"),
    [([[1]], 0, "theta"), ([[1]], 1.1, "theta"), ([[np.nan]], 0.5, "finite"), ([1], 0.5, "array")],
)
def test_bad_input(indicators, theta, cause):
    with pytest.raises(ValueError, match=cause):
        mark(indicators, theta)
