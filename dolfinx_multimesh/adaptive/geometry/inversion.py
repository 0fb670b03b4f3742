"""The straight point that a chart maps to a given true one, by Newton's method."""

from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.adaptive.forest.chart import Chart
from dolfinx_multimesh.common.arrays import Flags, Floats, Ints
from dolfinx_multimesh.common.jit import inner
from dolfinx_multimesh.common.small import Vector, cross, dot, vector

# Steps stay within so much of the cell, in barycentric coordinates, where the map is still tame.
_BEYOND = 1e-3
# At a flat corner the steps only halve, so it takes as many as there are bits.
_STEPS = 50
# The point is outside if steps end at that limit so often in a row, or so near to each other.
_MOST_HELD, _AT_REST = 8, 1e-5
_EPS = np.finfo(float).eps


class Maps(NamedTuple):
    """A chart for the kernel: which cells are bent, and the `Polynomials` of their shifts."""

    bent: Flags
    powers: Ints
    coefficients: Floats

    @classmethod
    def of(cls, chart: Chart) -> "Maps":
        """Return those of a chart. All have three coordinates."""
        missing = [(0, 0), (0, 3 - chart.frames.shape[1]), (0, 0)]
        return cls(chart.bent, chart.shift.powers, np.pad(chart.shift.coefficients, missing))


@inner
def straighten(maps: Maps, cell: int, vertices: Floats, point: Floats, room: Floats) -> float:
    """Replace a true `point` by the straight one, and return by how much its image misses.

    That is zero within round-off, or else the distance from a surface, or from the cell if that
    is far. `room[coordinate, power]` holds ones at first.
    """
    dim, bent = vertices.shape[1] - 1, maps.bent[cell]
    origin = vector(vertices[cell, 0])
    first, second = (
        _add(vector(vertices[cell, 1]), -1.0, origin),
        _add(vector(vertices[cell, 2]), -1.0, origin),
    )
    third = _add(vector(vertices[cell, dim]), -1.0, origin) if dim == 3 else (0.0, 0.0, 0.0)
    wanted = _add(vector(point), -1.0, origin)
    noise = 16 * _EPS * np.sqrt(dot(origin, origin) + dot(first, first) + dot(second, second))
    u = v = 1 / (dim + 1)
    w, held, stuck = u * (dim == 3), 0, False
    for _ in range(_STEPS):
        # The residual, and the Jacobian's columns.
        miss = _add(wanted, -1.0, _mix(u, first, v, second, w, third))
        p, q, r = first, second, third
        if bent:
            shift, du, dv, dw = _shift(maps, cell, u, v, w, room)
            miss, p, q, r = (
                _add(miss, -1.0, shift),
                _add(p, 1.0, du),
                _add(q, 1.0, dv),
                _add(r, 1.0, dw),
            )
        normal = cross(p, q)
        r = r if dim == 3 else normal
        scale = 1 / (dot(normal, r) or np.inf)
        gu = _times(scale, cross(q, r))  # The gradients of u, v and w.
        gv = _times(scale, cross(r, p))
        gw = _times(scale * (dim == 3), normal)
        a, b, c = dot(miss, gu), dot(miss, gv), dot(miss, gw)
        along = _mix(a, p, b, q, c, r)
        if dot(along, along) <= noise**2 or stuck:
            break
        goal = u + a, v + b, w + c
        near = _confined(goal, gu, gv, gw, dim) if bent else goal
        held = 0 if near == goal else held + 1
        moved = abs(near[0] - u) + abs(near[1] - v) + abs(near[2] - w)
        stuck = held > _MOST_HELD or (held > 1 and moved < _AT_REST)
        u, v, w = near
    if held == 0:
        u, v, w, miss = u + a, v + b, w + c, _add(miss, -1.0, along)
    found = _add(origin, 1.0, _mix(u, first, v, second, w, third))
    for axis in range(len(point)):
        point[axis] = found[axis]
    return max(np.sqrt(dot(miss, miss)) - noise, 0.0)


@inner
def _confined(x: Vector, gu: Vector, gv: Vector, gw: Vector, dim: int) -> Vector:
    """Bring a reference point back to the cell: along a facet's true normal, then to the centre.

    In a thin bent cell every early step overshoots across it. The normal keeps what it gained along
    the cell.
    """
    for last in (False, True):
        least, g = 1 - x[0] - x[1] - x[2], _mix(-1.0, gu, -1.0, gv, -1.0, gw)
        for i, gradient in enumerate((gu, gv, gw)):
            if i < dim and x[i] < least:
                least, g = x[i], gradient
        if least >= -_BEYOND:
            break
        if last:
            centre = 1 / (dim + 1)
            share = (centre + _BEYOND) / (centre - least)
            x = _add(_times(share, x), (1 - share) * centre, (1.0, 1.0, 1.0 * (dim == 3)))
        else:
            x = _add(x, (-_BEYOND - least) / dot(g, g), (dot(g, gu), dot(g, gv), dot(g, gw)))
    return x


@inner
def _shift(maps: Maps, cell: int, u: float, v: float, w: float, room: Floats) -> tuple:
    """Return D and its three derivatives at the reference point (u, v, w)."""
    for i, weight in enumerate((1 - u - v - w, u, v, w)):
        for power in range(1, room.shape[1]):
            room[i, power] = room[i, power - 1] * weight
    value = du = dv = dw = (0.0, 0.0, 0.0)
    for n in range(len(maps.powers)):
        i, j, k, m = maps.powers[n, 0], maps.powers[n, 1], maps.powers[n, 2], maps.powers[n, 3]
        a, b, c, d = room[0, i], room[1, j], room[2, k], room[3, m]
        it = (
            maps.coefficients[cell, 0, n],
            maps.coefficients[cell, 1, n],
            maps.coefficients[cell, 2, n],
        )
        back = i * room[0, i - 1] * b * c * d
        value = _add(value, a * b * c * d, it)
        du = _add(du, j * room[1, j - 1] * a * c * d - back, it)
        dv = _add(dv, k * room[2, k - 1] * a * b * d - back, it)
        dw = _add(dw, m * room[3, m - 1] * a * b * c - back, it)
    return value, du, dv, dw


@inner
def _add(x: Vector, factor: float, y: Vector) -> Vector:
    return x[0] + factor * y[0], x[1] + factor * y[1], x[2] + factor * y[2]


@inner
def _times(factor: float, x: Vector) -> Vector:
    return factor * x[0], factor * x[1], factor * x[2]


@inner
def _mix(a: float, x: Vector, b: float, y: Vector, c: float, z: Vector) -> Vector:
    return _add(_add(_times(a, x), b, y), c, z)
