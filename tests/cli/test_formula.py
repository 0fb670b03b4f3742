import subprocess
import sys

import numpy as np
import pytest

from dolfinx_multimesh.cli import formula
from dolfinx_multimesh.cli.formula import parse_formula

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (3, 20))
x, y, z = POINTS


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x", x),
        (" sin(pi*x)\n * cos(y) / e", np.sin(np.pi * x) * np.cos(y) / np.e),
        ("-x^2", -(x**2)),
        ("2^-x", 2**-x),
        ("1 + 2*x^2 - y**3", 1 + 2 * x**2 - y**3),
        ("x - y - z", x - y - z),
        ("min(x, y, z) + max(x, 0.5)", POINTS.min(axis=0) + np.maximum(x, 0.5)),
        ("abs(x - y) * sign(x - y)", x - y),
        ("atan2(y, x) + ln(z) + asin(x)", np.arctan2(y, x) + np.log(z) + np.arcsin(x)),
        ("0.3 < x <= 0.6", (0.3 < x) & (x <= 0.6)),
        ("(x > 0.5) + (y > 0.5) - (z > 0.5)", 1.0 * (x > 0.5) + (y > 0.5) - (z > 0.5)),
        ("x > 0.5 and not y > 0.5 or z < 0.2", (x > 0.5) & (y <= 0.5) | (z < 0.2)),
        ("where(x > 0.5, sqrt(x - 0.5), 0)", np.sqrt(np.maximum(x - 0.5, 0))),
        ("+".join(["x"] * 500), 500 * x),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("error")
def test_values(text, expected):
    values = parse_formula(text, 3)(POINTS)
    assert (values.shape, values.dtype) == ((20,), np.float64)
    assert np.allclose(values, expected)
    assert not np.shares_memory(values, POINTS)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("1", 1), ("2^3^2", 512), ("-2^2", -4), ("2^-1", 0.5), ("1e-3", 1e-3), ("cos(π) < 0", 1)],
)
def test_constants_are_floats(text, expected):
    value = parse_formula(text, 2)
    assert type(value) is float and value == expected


def test_no_points():
    assert parse_formula("x + 1", 2)(np.empty((3, 0))).shape == (0,)


def test_undefined_values_are_left_to_the_caller():
    assert not np.isfinite(parse_formula("x * 9^9^9^9", 2)(POINTS)).any()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" ", "empty"),
        ("x + z", "no z on a 2D mesh"),
        ("t", "unknown name 't'"),
        ("2x", r"2\*x"),
        ("x(1 - x)", r"x\*\("),
        ("(x)(y)(2)", r"\* missing"),
        ("sin", "is a function"),
        ("sin(x, y)", "takes 1"),
        ("max(x)", "two or more"),
        ("sin(x, out=y)", "plain arguments"),
        ("sin(*x)", "only real numbers"),
        ("open('f')", "unknown function 'open'"),
        ("np.sin(x)", "plain arguments"),
        ("x.shape", "dotted"),
        ("x[0]", "indexing"),
        ("0,5", "decimals"),
        ("x & y", "and, or, not"),
        ("1 if x else 2", "where"),
        ("lambda: 1", "only real numbers"),
        ("'1'", "only real numbers"),
        ("1j", "only real numbers"),
        ("1 # + x", "#"),
        ("x\0", "null"),
        ("1/0", "not finite"),
        ("(-1)^0.5", "not finite"),
        ("9^9^9^9", "not finite"),
        ("9" * 400, "too large"),
        ("(" * 4000 + "x" + ")" * 4000, "nested"),
        ("-" * 9000 + "x", "nested"),
        ("x^" * 4900 + "x", "nested"),
        ("x+" * 10**6 + "x", "longer than"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_refusals(text, message):
    with pytest.raises(ValueError, match=message) as caught:
        parse_formula(text, 2)
    assert len(str(caught.value)) < 400


def test_does_not_need_dolfinx():
    code = "import runpy, sys; runpy.run_path(sys.argv[1]); assert 'dolfinx' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, formula.__file__], check=True, timeout=60)
