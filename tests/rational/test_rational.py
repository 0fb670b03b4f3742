import dataclasses
import pickle

import numpy as np
import pytest
from scipy.special import logsumexp

from dolfinx_multimesh.rational import RationalScheme, bura, sinc, size_scheme

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def bonito_pasciak_bound(s, kappa, lambda_min):
    """The paper's a priori bound of the error."""
    t = np.pi**2 / (4 * kappa)
    rate = np.exp(-t) / np.sinh(t) + np.exp(-2 * t)
    return np.sin(np.pi * s) / np.pi * (1 / s + 1 / ((1 - s) * lambda_min)) * rate


def sampled_error(scheme, lambda_min=1.0, samples=4000):
    """r - λ^-s from lambda_min to far beyond the range of a double, for positive weights."""
    with np.errstate(divide="ignore"):
        log_a, log_b, log_c = np.log([scheme.a, scheme.b, scheme.c])
    log_pole = log_c - log_b
    end = log_pole[np.isfinite(log_pole)].max(initial=0.0) - np.log(lambda_min) + 40
    x = np.log(lambda_min) + np.append(end * np.linspace(0, 1, samples) ** 2, 1e7)
    log_terms = log_a - np.logaddexp(log_c, log_b + x[:, None])
    return np.exp(logsumexp(log_terms, axis=1)) - np.exp(-scheme.s * x)


@pytest.mark.parametrize(
    ("s", "terms"), [(0.1, 408), (0.3, 176), (0.5, 149), (0.7, 176), (0.9, 408)]
)
def test_the_papers_scheme(s, terms):
    scheme = sinc(s, 0.26)
    assert len(scheme) == terms
    y = 0.26 * (np.arange(terms) - np.ceil(np.pi**2 / (4 * s * 0.26**2)))
    assert scheme.a == pytest.approx(
        0.52 * np.sin(np.pi * s) / np.pi * np.exp(2 * s * y), rel=1e-12, abs=0
    )
    assert scheme.b == pytest.approx(np.exp(2 * y), rel=1e-12, abs=0)
    assert (scheme.c == 1).all()
    for lambda_min in (0.1, 1.0, 20.0):
        assert scheme.error(lambda_min) <= bonito_pasciak_bound(s, 0.26, lambda_min) < 1e-6


@pytest.mark.parametrize("s", [0.001, 0.01, 0.99, 0.9999])
def test_merged_tails_keep_the_papers_sum(s):
    kappa = 0.4
    low, high = np.ceil(np.pi**2 / (4 * kappa**2) / np.array([s, 1 - s]))
    y = kappa * np.arange(-low, high + 1)
    lam = np.array([1e-3, 1.0, 1e20])
    terms = np.exp(2 * s * y - np.logaddexp(0, 2 * y + np.log(lam)[:, None]))
    expected = 2 * kappa * np.sin(np.pi * s) / np.pi * terms.sum(axis=1)
    assert sinc(s, kappa)(lam) == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize("kind", ["bura", "sinc"])
@pytest.mark.parametrize(
    ("s", "tol"),
    [
        (0.005, 0.1),
        (0.02, 1e-2),
        (0.02, 1e-6),
        (0.1, 1e-8),
        (0.5, 1e-2),
        (0.5, 1e-11),
        (0.9, 1e-11),
        (0.9999, 1e-9),
    ],
)
def test_sized_schemes_meet_the_tolerance(kind, s, tol):
    scheme = {"bura": bura, "sinc": sinc}[kind](s, tol=tol)
    assert scheme == size_scheme(kind, s, tol, 1.0)
    sampled = np.abs(sampled_error(scheme)).max()
    assert sampled <= scheme.error(1.0) <= min(tol, 1.01 * sampled + 2e-14)
    assert scheme.a.min() > 0
    assert scheme.b[0] == 0
    assert (np.diff(np.log(scheme.b[1:]) - np.log(scheme.c[1:])) > 0).all()


def test_sized_sinc_is_far_shorter_than_the_papers():
    for s in (0.1, 0.5, 0.9):
        paper = sinc(s, 0.26)
        assert len(sinc(s, tol=paper.error(1.0))) < len(paper) / 2


@pytest.mark.parametrize(("s", "degree"), [(0.02, 40), (0.1, 20), (0.5, 1), (0.5, 30), (0.99, 10)])
def test_bura_equioscillates(s, degree):
    # By de la Vallée Poussin's theorem, nothing of this degree is then 1% better.
    scheme = bura(s, degree)
    error = sampled_error(scheme)
    signs = np.sign(error[np.abs(error) > 0.99 * scheme.error(1.0)])
    assert len(scheme) == degree + 1
    assert np.count_nonzero(np.diff(signs)) == 2 * degree + 1


@pytest.mark.parametrize("s", [0.25, 0.5, 0.75])
def test_bura_follows_stahls_asymptotics(s):
    stahl = 4 ** (1 + s) * np.sin(np.pi * s) * np.exp(-2 * np.pi * np.sqrt(s * 30))
    assert 0.7 < bura(s, 30).error(1.0) / stahl < 1


@pytest.mark.filterwarnings("ignore::DeprecationWarning:baryrat")
@pytest.mark.parametrize(("s", "degree"), [(0.5, 4), (0.75, 5)])
def test_bura_agrees_with_baryrat(s, degree):
    baryrat = pytest.importorskip("baryrat")
    other = baryrat.brasil(lambda t: t**s, (0, 1), degree, tol=1e-4)
    lam, scheme = np.geomspace(1, 1e12, 200), bura(s, degree)
    assert scheme(lam) == pytest.approx(other(1 / lam), abs=1e-2 * scheme.error(1.0))


def test_bura_has_the_lowest_degree():
    rng = np.random.default_rng(0)
    for s, tol in zip(rng.uniform(0.15, 0.99, 40), 10 ** rng.uniform(-12, -4, 40), strict=True):
        scheme = bura(s, tol=tol)
        assert scheme.error(1.0) <= tol < bura(s, len(scheme) - 2).error(1.0)


@pytest.mark.parametrize("kind", ["bura", "sinc"])
@pytest.mark.parametrize("s", [0.01, 0.5, 0.99])
@pytest.mark.parametrize("lambda_min", [1e-12, 1e12])
def test_units_do_not_matter(kind, s, lambda_min):
    unit = size_scheme(kind, s, 1e-5, 1.0)
    scheme = size_scheme(kind, s, 1e-5 * lambda_min**-s, lambda_min)
    lam = np.geomspace(1, 1e30, 7)
    assert len(scheme) == len(unit)
    assert scheme(lambda_min * lam) * lambda_min**s == pytest.approx(unit(lam), rel=1e-8)
    assert scheme.error(lambda_min) * lambda_min**s == pytest.approx(unit.error(1.0))


@pytest.mark.parametrize("kind", ["bura", "sinc"])
@pytest.mark.parametrize(
    ("s", "best"), [(1e-9, 0.51), (0.001, 0.17), (0.3, 5e-14), (0.9999, 5e-14)]
)
def test_a_tolerance_out_of_reach(kind, s, best):
    for tol in (0.0, 1e-300):
        assert size_scheme(kind, s, tol, 1.0).error(1.0) <= best
    with pytest.raises(ValueError, match="double precision"):
        {"bura": bura, "sinc": sinc}[kind](s, tol=1e-300)


def test_s_equal_to_one_is_one_exact_term():
    for scheme in (sinc(1, 0.26), sinc(1, tol=1e-30), bura(1, 5), size_scheme("bura", 1, 0, 7.0)):
        assert scheme == RationalScheme(1, [1], [1], [0])
        assert scheme.error(1e-9) == 0


def test_error_of_own_coefficients():
    # λ^-1/2 - 1/λ peaks at λ = 4, and a constant is worst at one end.
    assert 0.25 <= RationalScheme(0.5, [1], [1], [0]).error(1.0) < 0.2503
    assert 0.9 <= RationalScheme(0.001, [0.9], [0], [1]).error(1.0) < 0.901
    # Two terms that cancel except near λ = 1e200, where their difference peaks at 1/3.
    bump = RationalScheme(1, [1, 1, -1], [1, 1e-200, 4e-200], [0, 1, 1])
    assert 1 / 3 <= bump.error(1.0) < 0.3337
    rng = np.random.default_rng(0)
    lam = np.geomspace(3, 1e30, 20000)
    for _ in range(20):
        scheme = RationalScheme(0.4, rng.normal(size=6), 10 ** rng.uniform(-9, 1, 6), np.ones(6))
        assert 1 <= scheme.error(3) / np.abs(scheme(lam) - lam**-0.4).max() < 1.001


def test_a_scheme_is_a_value():
    a = np.array([1.0, -2.0])
    scheme = RationalScheme(0.5, a, [0, 1], [1, 3])
    a[0] = 9
    assert scheme(1.0) == 0.5
    assert scheme(np.inf) == 1
    assert scheme(np.ones((2, 3))).shape == (2, 3)
    assert repr(scheme) == "RationalScheme(s=0.5, terms=2)"
    copy = pickle.loads(pickle.dumps(scheme))
    assert {copy} == {scheme}
    with pytest.raises(ValueError, match="read-only"):
        copy.a[0] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        scheme.s = 0.3


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: RationalScheme(0.5, [1, 2], [1], [1]), ValueError, "equal lengths"),
        (lambda: RationalScheme(0.5, [], [], []), ValueError, "not empty"),
        (lambda: RationalScheme(0.5, [np.nan], [1], [1]), ValueError, "a must be finite"),
        (lambda: RationalScheme(0.5, [1], [-1], [1]), ValueError, "b must not be negative"),
        (lambda: RationalScheme(0.5, [1], [0], [0]), ValueError, "both 0"),
        (lambda: RationalScheme(0.5, [1j], [1], [1]), TypeError, "a must be real"),
        (lambda: RationalScheme(0.5, [1], [1], [True]), TypeError, "c must be real"),
        (lambda: sinc(0, 0.3), ValueError, "s must be in"),
        (lambda: sinc(np.nan, 0.3), ValueError, "s must be in"),
        (lambda: sinc(True, 0.3), TypeError, "s must be a real"),
        (lambda: sinc(0.5), ValueError, "exactly one"),
        (lambda: sinc(0.5, 1e-9), ValueError, "kappa must be between"),
        (lambda: sinc(0.5, 0.3).error(0), ValueError, "lambda_min"),
        (lambda: sinc(0.5, 0.3)(-1), ValueError, "positive"),
        (lambda: bura(0.5, 3, tol=1e-3), ValueError, "exactly one"),
        (lambda: bura(0.5, 0), ValueError, "at least 1"),
        (lambda: bura(0.5, True), TypeError, "integer"),
        (lambda: bura(0.5, 10**9), ValueError, "double precision"),
        (lambda: bura(0.5, tol=np.nan), ValueError, "tol"),
        (lambda: size_scheme("pade", 0.5, 1e-3, 1.0), ValueError, "kind"),
        (lambda: size_scheme("bura", 0.5, -1.0, 1.0), ValueError, "tol"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
