"""The compiled loops that fill a covariance matrix, by running a `programs.Program` for each pair of points.

One side is taken a strip at a time, with each column contiguous. Each step of a program is then one short
loop over the strip, which the compiler turns into vector code and which stays in cache. So a few small loops
serve every model. None holds the GIL or starts a thread.

A step is given its instruction's operands, a point `a`, the strip `b`, a work space, the splines and a count.
The work space has the squared separation and the term so far. For first derivatives each of those is a jet:
a value, its derivatives along one direction at `a` and along one at `b`, and the mixed one. A column's own
derivative then lies as many columns further on as the last operand says.

Numba's cache watches this file alone, so every loop is here, with every constant that it uses.
"""

import math
from typing import Any

import numpy as np

from ..numerics.jit import Step, as_float, as_integer, call, compiled, inlined, widest

Jet = tuple[float, float, float, float]

#: The points that are taken at a time: enough to hide the cost of a step, and few enough for cache.
STRIP = 256
#: Steps run to a multiple of this, so that each entry comes from the same vector code, wherever it lies.
_LANES = 16
# The rows of the work space.
_R2 = 0
_TERM = 4 * STRIP
WORK = 8 * STRIP

# An instruction is the address of a step and four operands, or starts with one of these.
ADD = 0  #: add the term to the result, times the sizes that the first operand numbers
SAME_LABEL = 1  #: keep pairs whose column is equal and not negative; with none, skip so many instructions

# Flags for how a matrix is written.
UPPER = 1  #: little below the diagonal is worked out
ONTO = 2  #: what it holds is added to

#: A spline is cubic in the logarithm of the squared separation, from and to these, by this step.
SPLINE = (-60.0, 14.0, 1 / 256)
_PIECES = round((SPLINE[1] - SPLINE[0]) / SPLINE[2])

#: The least exponent. Subnormal results would slow every product that they enter.
_FLOOR = -230.0
#: Points closer than the root of this coincide. A derivative that is infinite there multiplies zero.
_COINCIDENT = 1e-16
#: Adding this rounds to an integer, which is then the last bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_LN2 = math.log(2)
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13))
_MANTISSA = 52
_BIAS = 1023
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))


@compiled
def fill(
    code: Any, splines: Any, sizes: Any, channel: int, left: Any, right: Any, flags: int, space: Any, out: Any
) -> None:
    """Write the covariances between two sets of points in a matrix.

    `sizes` is by term and by each point's entry in the column `channel`, unless that is negative. `space` is
    zero, with room for the work space and then a strip.
    """
    widest()
    for j in range(STRIP):
        space[_TERM + j] = 1.0
    work = space.ctypes.data
    for start in range(0, len(right), STRIP):
        stop = min(start + STRIP, len(right))
        for j in range(stop - start):
            for column in range(right.shape[1]):
                space[WORK + column * STRIP + j] = right[start + j, column]
        for i in range(len(left)):
            if not flags & ONTO:
                for j in range(stop - start):
                    out[i, np.uint64(start + j)] = 0.0
            skipped = max(i - start, 0) // _LANES * _LANES if flags & UPPER else 0
            first = start + skipped
            count = stop - first
            padded = (count + _LANES - 1) // _LANES * _LANES
            strip = WORK + skipped
            line = 0
            while line < len(code) and count > 0:
                operation = code[line, 0]
                operand = code[line, 1]
                if operation == ADD:
                    ours = 0 if channel < 0 else int(left[i, channel])
                    size = sizes[operand, ours, 0]
                    for j in range(count):
                        if channel >= 0:
                            size = sizes[
                                operand, ours, np.uint64(space[np.uint64(strip + channel * STRIP + j)])
                            ]
                        out[i, np.uint64(first + j)] += size * space[_TERM + j]
                    for j in range(padded):
                        space[_TERM + j] = 1.0
                elif operation == SAME_LABEL:
                    label = left[i, operand]
                    labels = strip + operand * STRIP
                    matches = 0
                    for j in range(count):
                        matches += label == space[np.uint64(labels + j)]
                    if label < 0 or matches == 0:
                        line += code[line, 2]
                    else:
                        for j in range(count):
                            space[_TERM + j] = 1.0 if label == space[np.uint64(labels + j)] else 0.0
                else:
                    operands = code.ctypes.data + line * code.strides[0] + code.strides[1]
                    point = left.ctypes.data + i * left.shape[1] * left.itemsize
                    others = work + strip * space.itemsize
                    call(operation, operands, point, others, work, splines.ctypes.data, padded)
                line += 1


@inlined
def _exp(x: float) -> float:
    """``exp(x)`` for ``x <= 0``, to rounding. A call to the C library's would not be vectorised."""
    x = _FLOOR if x < _FLOOR else x
    shifted = x * (1 / _LN2) + _ROUNDER
    twos = shifted - _ROUNDER
    t = x - twos * _LN2_HIGH - twos * _LN2_LOW
    c = _TAYLOR
    t2 = t * t
    even = c[2] + t2 * (c[4] + t2 * (c[6] + t2 * (c[8] + t2 * (c[10] + t2 * c[12]))))
    odd = c[3] + t2 * (c[5] + t2 * (c[7] + t2 * (c[9] + t2 * c[11])))
    return (1.0 + (t + t2 * (even + t * odd))) * as_float((as_integer(shifted) + _BIAS) << _MANTISSA)


@inlined
def _log(x: float) -> float:
    """``log(x)`` for a positive normal number, by the series of the inverse hyperbolic tangent."""
    twos = (as_integer(x) - _ROOT_HALF_BITS) >> _MANTISSA
    m = as_float(as_integer(x) - (twos << _MANTISSA))
    s = (m - 1.0) / (m + 1.0)
    z = s * s
    tail = 1 / 9 + z * (1 / 11 + z * (1 / 13 + z * (1 / 15 + z * (1 / 17))))
    return twos * _LN2 + 2.0 * s * (1.0 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * tail))))


@inlined
def _spline_position(r2: float) -> float:
    low, high, step = SPLINE
    inside = min(max(r2, math.exp(low)), math.exp(high - step))
    return max((_log(inside) - low) * (1 / step), 0.0) + 0.0 * r2  # the last term passes a NaN on


@inlined
def _spline(splines: Any, which: int, position: float) -> Any:
    piece = int(position if position < _PIECES else 0.0)
    t = position - piece
    at = 4 * (which * _PIECES + piece)
    return ((splines[at] * t + splines[at + 1]) * t + splines[at + 2]) * t + splines[at + 3]


# Steps for values.


@Step
def squares(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """Add the squared differences of the columns from the first operand to the second."""
    widest()
    column = code[0]
    while column + 3 <= code[1]:
        at = column * STRIP
        x = a[column]
        y = a[column + 1]
        z = a[column + 2]
        for j in range(n):
            dx = x - b[at + j]
            dy = y - b[at + STRIP + j]
            dz = z - b[at + 2 * STRIP + j]
            work[_R2 + j] += dx * dx + dy * dy + dz * dz
        column += 3
    for rest in range(column, code[1]):
        x = a[rest]
        for j in range(n):
            dx = x - b[rest * STRIP + j]
            work[_R2 + j] += dx * dx


@Step
def varying_square(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """The same for up to three columns whose length varies. Half its square is in the third operand's."""
    widest()
    x = code[0]
    count = code[1] - x
    y = x + (count > 1)
    z = y + (count > 2)
    scale = code[2]
    own = (a[x], a[y], a[z], a[scale])
    for j in range(n):
        dx = own[0] - b[x * STRIP + j]
        dy = own[1] - b[y * STRIP + j]
        dz = own[2] - b[z * STRIP + j]
        shrink = 1.0 / (own[3] + b[scale * STRIP + j])
        work[_R2 + j] += (dx * dx + (count > 1) * dy * dy + (count > 2) * dz * dz) * shrink
        work[_TERM + j] *= (shrink if count > 1 else 1.0) * (math.sqrt(shrink) if count != 2 else 1.0)


@inlined
def _three(values: Any, at: int, step: int) -> Any:
    return values[at], values[at + step], values[at + 2 * step]


@inlined
def _eliminate(work: Any, j: int, h: Any, top: Any, rest: Any) -> None:
    """`Metric._on_sphere` for a step and the mean shape, its rows scaled so that one division serves."""
    xx, xy, xz = top
    yy = rest[0] * xx - xy * xy
    yz = rest[1] * xx - xy * xz
    zz = (rest[2] * xx - xz * xz) * yy - yz * yz
    u = h[1] * xx - xy * h[0]
    w = (h[2] * xx - xz * h[0]) * yy - yz * u
    inverse = 1.0 / (xx * yy * zz)
    work[_R2 + j] += ((h[0] * h[0] * yy + u * u) * zz + w * w) * inverse
    work[_TERM + j] *= xx * math.sqrt(yy * inverse)


@inlined
def _combined(own: Any, sign: float, b: Any, at: int) -> Any:
    return own[0] + sign * b[at], own[1] + sign * b[at + STRIP], own[2] + sign * b[at + 2 * STRIP]


@Step
def on_sphere(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """East and north lengths. The operands are the first columns of the position and of the local shape."""
    widest()
    position = code[0] * STRIP
    shape = code[1] * STRIP
    here = _three(a, code[0], 1)
    top = _three(a, code[1], 1)
    rest = _three(a, code[1] + 3, 1)
    for j in range(n):
        h = _combined(here, -1.0, b, position + j)
        _eliminate(
            work, j, h, _combined(top, 1.0, b, shape + j), _combined(rest, 1.0, b, shape + 3 * STRIP + j)
        )


@Step
def travelling(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """`on_sphere` for features that travel. The third operand is the column of time."""
    widest()
    position = code[0] * STRIP
    shape = code[1] * STRIP
    time = code[2] * STRIP
    here = _three(a, code[0], 1)
    top = _three(a, code[1], 1)
    rest = _three(a, code[1] + 3, 1)
    velocity = _three(a, code[1] + 6, 1)
    now = a[code[2]]
    for j in range(n):
        lag = 0.5 * (now - b[time + j])
        v = _combined(velocity, 1.0, b, shape + 6 * STRIP + j)
        x, y, z = _combined(velocity, -1.0, b, shape + 6 * STRIP + j)
        h = _combined(here, -1.0, b, position + j)
        p = _combined(top, 1.0, b, shape + j)
        q = _combined(rest, 1.0, b, shape + 3 * STRIP + j)
        h = (h[0] - v[0] * lag, h[1] - v[1] * lag, h[2] - v[2] * lag)
        p = (p[0] + x * x / 4, p[1] + x * y / 4, p[2] + x * z / 4)
        q = (q[0] + y * y / 4, q[1] + y * z / 4, q[2] + z * z / 4)
        _eliminate(work, j, h, p, q)


@Step
def amplitude(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """Multiply the term by a column of both points."""
    widest()
    at = code[0] * STRIP
    own = a[code[0]]
    for j in range(n):
        work[_TERM + j] *= own * b[at + j]


@inlined
def _correlate(work: Any, j: int, correlation: float) -> None:
    work[_TERM + j] *= correlation
    work[_R2 + j] = 0.0


@Step
def gaussian(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """Multiply the term by a correlation of the squared separation, which starts again from zero."""
    widest()
    for j in range(n):
        _correlate(work, j, _exp(-work[_R2 + j]))


@Step
def matern(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """The operand is the order less a half: 0, 1 or 2."""
    widest()
    linear = 1.0 if code[0] > 0 else 0.0
    square = 1 / 3 if code[0] > 1 else 0.0
    for j in range(n):
        r2 = work[_R2 + j]
        r = math.sqrt(r2)
        _correlate(work, j, (1.0 + linear * r + square * r2) * _exp(-r))


@Step
def spherical(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    widest()
    for j in range(n):
        r2 = 1.0 if work[_R2 + j] > 1.0 else work[_R2 + j]
        _correlate(work, j, 1.0 + 0.5 * math.sqrt(r2) * (r2 - 3.0))


@Step
def spline(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """The operand says which."""
    widest()
    which = code[0]
    for j in range(n):
        work[_R2 + j] = _spline_position(work[_R2 + j])
    for j in range(n):
        _correlate(work, j, _spline(splines, which, work[_R2 + j]))


# The same steps for jets.


@inlined
def _get(work: Any, at: int) -> Jet:
    return work[at], work[at + STRIP], work[at + 2 * STRIP], work[at + 3 * STRIP]


@inlined
def _put(work: Any, at: int, x: Jet) -> None:
    work[at] = x[0]
    work[at + STRIP] = x[1]
    work[at + 2 * STRIP] = x[2]
    work[at + 3 * STRIP] = x[3]


@inlined
def _plus(x: Jet, factor: float, y: Jet) -> Jet:
    return x[0] + factor * y[0], x[1] + factor * y[1], x[2] + factor * y[2], x[3] + factor * y[3]


@inlined
def _times(x: Jet, y: Jet) -> Jet:
    mixed = x[0] * y[3] + x[1] * y[2] + x[2] * y[1] + x[3] * y[0]
    return x[0] * y[0], x[0] * y[1] + x[1] * y[0], x[0] * y[2] + x[2] * y[0], mixed


@inlined
def _through(x: Jet, value: float, slope: float, bend: float) -> Jet:
    """A function of a jet, given its value and its first two derivatives."""
    return value, slope * x[1], slope * x[2], slope * x[3] + bend * x[1] * x[2]


@inlined
def _reciprocal(x: Jet) -> Jet:
    inverse = 1.0 / x[0]
    return _through(x, inverse, -inverse * inverse, 2.0 * inverse * inverse * inverse)


@inlined
def _pair(a: Any, b: Any, column: int, width: int, j: int, sign: float) -> Jet:
    """The sum or the difference of a column of both points."""
    value = a[column] + sign * b[column * STRIP + j]
    return value, a[column + width], sign * b[(column + width) * STRIP + j], 0.0


@inlined
def _square(x: Jet) -> Jet:
    """That of a `_pair`, which has no mixed derivative."""
    twice = 2.0 * x[0]
    return x[0] * x[0], twice * x[1], twice * x[2], 2.0 * x[1] * x[2]


@inlined
def _scale_term(work: Any, j: int, factor: Jet) -> None:
    _put(work, _TERM + j, _times(_get(work, _TERM + j), factor))


@Step
def jet_squares(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    widest()
    width = code[3]
    column = code[0]
    while column + 3 <= code[1]:
        for j in range(n):
            total = _plus(_get(work, _R2 + j), 1.0, _square(_pair(a, b, column, width, j, -1.0)))
            total = _plus(total, 1.0, _square(_pair(a, b, column + 1, width, j, -1.0)))
            _put(work, _R2 + j, _plus(total, 1.0, _square(_pair(a, b, column + 2, width, j, -1.0))))
        column += 3
    for rest in range(column, code[1]):
        for j in range(n):
            _put(work, _R2 + j, _plus(_get(work, _R2 + j), 1.0, _square(_pair(a, b, rest, width, j, -1.0))))


@Step
def jet_varying_square(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    widest()
    scale = code[2]
    width = code[3]
    for column in range(code[0], code[1]):
        for j in range(n):
            size = _pair(a, b, scale, width, j, 1.0)
            shrink = _reciprocal(size)
            square = _times(_square(_pair(a, b, column, width, j, -1.0)), shrink)
            _put(work, _R2 + j, _plus(_get(work, _R2 + j), 1.0, square))
            root = math.sqrt(shrink[0])
            _scale_term(work, j, _through(size, root, -0.5 * root * shrink[0], 0.75 * root * shrink[0] ** 2))


@inlined
def _pairs(a: Any, b: Any, column: int, width: int, j: int, sign: float) -> Any:
    x = _pair(a, b, column, width, j, sign)
    return x, _pair(a, b, column + 1, width, j, sign), _pair(a, b, column + 2, width, j, sign)


@inlined
def _plus_product(x: Jet, factor: float, y: Jet, z: Jet) -> Jet:
    return _plus(x, factor, _times(y, z))


@Step
def jet_on_sphere(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """Features travel unless the third operand is negative."""
    widest()
    position = code[0]
    shape = code[1]
    time = code[2]
    width = code[3]
    for j in range(n):
        x, y, z = _pairs(a, b, position, width, j, -1.0)
        xx, xy, xz = _pairs(a, b, shape, width, j, 1.0)
        yy, yz, zz = _pairs(a, b, shape + 3, width, j, 1.0)
        if time >= 0:
            lag = _pair(a, b, time, width, j, -1.0)
            v = _pairs(a, b, shape + 6, width, j, 1.0)
            x = _plus_product(x, -0.5, v[0], lag)
            y = _plus_product(y, -0.5, v[1], lag)
            z = _plus_product(z, -0.5, v[2], lag)
            turn = _pairs(a, b, shape + 6, width, j, -1.0)
            xx = _plus_product(xx, 0.25, turn[0], turn[0])
            xy = _plus_product(xy, 0.25, turn[0], turn[1])
            xz = _plus_product(xz, 0.25, turn[0], turn[2])
            yy = _plus_product(yy, 0.25, turn[1], turn[1])
            yz = _plus_product(yz, 0.25, turn[1], turn[2])
            zz = _plus_product(zz, 0.25, turn[2], turn[2])
        first = _reciprocal(xx)
        p = _times(xy, first)
        q = _times(xz, first)
        yz = _plus_product(yz, -1.0, p, xz)
        y = _plus_product(y, -1.0, p, x)
        second = _reciprocal(_plus_product(yy, -1.0, p, xy))
        t = _times(yz, second)
        z = _plus_product(_plus_product(z, -1.0, q, x), -1.0, t, y)
        third = _reciprocal(_plus_product(_plus_product(zz, -1.0, q, xz), -1.0, t, yz))
        total = _plus_product(_get(work, _R2 + j), 1.0, _times(x, x), first)
        total = _plus_product(total, 1.0, _times(y, y), second)
        _put(work, _R2 + j, _plus_product(total, 1.0, _times(z, z), third))
        volume = _times(_times(first, second), third)
        root = math.sqrt(volume[0])
        slope = 0.5 / root
        _scale_term(work, j, _through(volume, root, slope, -2.0 * slope * slope * slope))


@Step
def jet_amplitude(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    widest()
    at = code[0] * STRIP
    further = code[3] * STRIP
    own = a[code[0]]
    slope = a[code[0] + code[3]]
    for j in range(n):
        other = b[at + j]
        theirs = b[at + further + j]
        _scale_term(work, j, (own * other, slope * other, own * theirs, slope * theirs))


@inlined
def _jet_correlate(work: Any, j: int, value: float, slope: float, bend: float) -> None:
    _scale_term(work, j, _through(_get(work, _R2 + j), value, slope, bend))
    _put(work, _R2 + j, (0.0, 0.0, 0.0, 0.0))


@Step
def jet_gaussian(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    widest()
    for j in range(n):
        value = _exp(-work[_R2 + j])
        _jet_correlate(work, j, value, -value, value)


@Step
def jet_matern(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """The operand is the order less a half: 1 or 2."""
    widest()
    markov = code[0] == 1
    for j in range(n):
        r2 = work[_R2 + j]
        r = math.sqrt(r2)
        decay = _exp(-r)
        if markov:
            _jet_correlate(
                work, j, (1.0 + r) * decay, -0.5 * decay, 0.25 * decay / r if r2 > _COINCIDENT else 0.0
            )
        else:
            _jet_correlate(
                work, j, (1.0 + r + r2 * (1 / 3)) * decay, (1.0 + r) * decay * (-1 / 6), decay * (1 / 12)
            )


@Step
def jet_spline(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """The operand numbers the first of three: the value, the slope, and the bend times ``r**2``."""
    widest()
    which = code[0]
    for j in range(n):
        r2 = work[_R2 + j]
        at = _spline_position(r2)
        bend = _spline(splines, which + 2, at) / r2 if r2 > _COINCIDENT else 0.0
        _jet_correlate(work, j, _spline(splines, which, at), _spline(splines, which + 1, at), bend)


@Step
def contract(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """Make the term a value: the covariance of each point's derivative plus a column times its value."""
    widest()
    at = code[0] * STRIP
    own = a[code[0]]
    for j in range(n):
        value, here, there, mixed = _get(work, _TERM + j)
        _put(work, _TERM + j, ((own * value + here) * b[at + j] + own * there + mixed, 0.0, 0.0, 0.0))
