"""The compiled loops that fill a covariance matrix, by running a `programs.Program` for each pair of points.

One side is taken a strip at a time, with each column contiguous. Each step of a program is then one short
loop over the strip's vectors, which stay in cache. So a few small loops serve every model, in either
precision. None holds the GIL or starts a thread.

A step is given its instruction's operands, a point `a`, the strip `b`, a work space, the splines and a count.
The work space has the squared separation and the term so far. For first derivatives each of those is a jet:
a value, its derivatives along one direction at `a` and along one at `b`, and the mixed one. A column's own
derivative then lies as many columns further on as the last operand says.

Numba's cache watches this file alone, so every loop is here, with every constant that it uses.
"""

import math
from typing import Any

import numpy as np

from ..numerics.jit import Step, call, compiled, inlined
from ..numerics.lanes import (
    BYTES,
    aligned,
    any_lane,
    every_lane,
    exponent,
    floor,
    is_single,
    lanes_in,
    look_up,
    sqrt,
    two_to,
    vectors,
    where_equal,
    where_less,
)

Jet = tuple[Any, Any, Any, Any]

#: The vectors that are taken at a time: enough to hide the cost of a step, and few enough for cache.
STRIP = 1024 // BYTES
# The rows of the work space. The last is the first of one for each output.
_R2 = 0
_TERM = 4 * STRIP
_GRADIENT = 8 * STRIP
_TOTAL = 11 * STRIP

# An instruction is the address of a step and four operands, or starts with one of these.
ADD = 0  #: add the term, times the sizes that the first operand numbers, to the output that the second does
SAME_LABEL = 1  #: keep pairs whose column is equal and not negative; with none, skip so many instructions

#: A spline is cubic in the logarithm of the squared separation, from and to these, by this step.
SPLINE = (-60.0, 14.0, 1 / 256)
_PIECES = round((SPLINE[1] - SPLINE[0]) / SPLINE[2])

#: The least exponent, in double and in single precision. Subnormal results would slow every product.
_FLOOR = (-230.0, -25.0)
#: Points closer than the root of this coincide. A derivative that is infinite there multiplies zero.
_COINCIDENT = 1e-16
#: Adding this rounds to an integer. The last bits of the sum are then that integer as an exponent.
_ROUNDER = (1.5 * 2.0**52 + 1023, 1.5 * 2.0**23 + 127)
_LN2 = math.log(2)
_LN2_HIGH = 0.693359375
_LN2_LOW = -2.1219444005469057e-4
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13))


def vectors_needed(columns: int, outputs: int) -> int:
    """For the steps' rows, and for a strip with its rounding."""
    return _TOTAL + (outputs + 2 * columns) * STRIP


@compiled
def fill(
    code: Any,
    splines: Any,
    sizes: Any,
    channel: int,
    left: Any,
    right: Any,
    diagonal: int,
    onto: bool,
    space: Any,
    out: Any,
) -> None:
    """Write the covariances between two sets of points in an array of (left, output, right).

    `sizes` is by term and by each point's entry in the column `channel`, unless that is negative. Little is
    worked out below a diagonal that starts at some row. `space` has the `vectors_needed`.
    """
    outputs = out.shape[1]
    columns = right.shape[1]
    lanes = lanes_in(out)
    length = STRIP * lanes
    origin = aligned(space)
    totals = origin + _TOTAL * lanes
    strip = totals + (outputs + columns) * length
    work = vectors(space, origin)
    for j in range(STRIP):
        work[_TERM + j] = 1.0
    for start in range(0, len(right), length):
        stop = min(start + length, len(right))
        for j in range(stop - start):
            for column in range(columns):
                at = np.uint64(strip + column * length + j)
                space[at] = right[start + j, column]
                space[np.uint64(strip - (column + 1) * length + j)] = right[start + j, column] - space[at]
        for i in range(len(left)):
            skipped = min(max(i - diagonal - start, 0) // lanes, STRIP)
            n = (stop - start + lanes - 1) // lanes - skipped
            b = vectors(space, strip + skipped * lanes)
            line = 0
            while line < len(code) and n > 0:
                operation = code[line, 0]
                operand = code[line, 1]
                if operation == ADD:
                    total = _TOTAL + code[line, 2] * STRIP
                    ours = 0 if channel < 0 else int(left[i, channel])
                    for theirs in range(sizes.shape[2]):
                        size = sizes[operand, ours, theirs]
                        for j in range(n):
                            term = work[_TERM + j]
                            if sizes.shape[2] > 1:
                                term = where_equal(b[channel * STRIP + j], theirs, term, 0.0)
                            work[total + j] += size * term
                    for j in range(n):
                        work[_TERM + j] = 1.0
                elif operation == SAME_LABEL:
                    label = left[i, operand]
                    matches = False
                    for j in range(n):
                        matches |= any_lane(where_equal(b[operand * STRIP + j], label, 1.0, 0.0))
                    if label < 0 or not matches:
                        line += code[line, 2]
                    else:
                        for j in range(n):
                            work[_TERM + j] = where_equal(b[operand * STRIP + j], label, 1.0, 0.0)
                else:
                    operands = code.ctypes.data + line * code.strides[0] + code.strides[1]
                    point = left.ctypes.data + i * left.shape[1] * left.itemsize
                    others = space.ctypes.data + (strip + skipped * lanes) * out.itemsize
                    own = space.ctypes.data + origin * out.itemsize
                    call(operation, operands, point, others, own, splines.ctypes.data, n)
                line += 1
            first = min(start + skipped * lanes, stop)
            whole = (stop - first) // lanes
            for output in range(outputs):
                total = _TOTAL + output * STRIP
                written = vectors(out, (i * outputs + output) * len(right) + first)
                for j in range(whole):
                    written[j] = written[j] + work[total + j] if onto else work[total + j]
                    work[total + j] = 0.0
                for j in range(whole * lanes, stop - first):
                    before = out[i, output, np.uint64(first + j)] if onto else out.dtype.type(0)
                    out[i, output, np.uint64(first + j)] = (
                        before + space[np.uint64(totals + output * length + j)]
                    )
                if whole < STRIP:
                    work[total + whole] = 0.0
                for j in range(0 if onto else first - start):
                    out[i, output, np.uint64(start + j)] = 0.0


@inlined
def _apart(x: float, b: Any, column: int, j: int) -> Any:
    """A coordinate less those of the strip, to the precision of the difference.

    What single precision rounds off the strip's columns is kept in as many more, which run backward.
    """
    step = x - b[column * STRIP + j]
    if is_single(step):
        return step + ((x - np.float32(x)) - b[j - (column + 1) * STRIP])
    return step


@inlined
def _exp(x: Any) -> Any:
    """``exp(x)`` for ``x <= 0``, to rounding."""
    single = int(is_single(x))
    shifted = x * (1 / _LN2) + _ROUNDER[single]
    twos = shifted - _ROUNDER[single]
    t = x - twos * _LN2_HIGH - twos * _LN2_LOW
    c = _TAYLOR
    t2 = t * t
    even = c[2] + t2 * (c[4] + t2 * c[6])
    odd = c[3] + t2 * (c[5] + t2 * c[7])
    if not single:
        even = c[2] + t2 * (c[4] + t2 * (c[6] + t2 * (c[8] + t2 * (c[10] + t2 * c[12]))))
        odd = c[3] + t2 * (c[5] + t2 * (c[7] + t2 * (c[9] + t2 * c[11])))
    return where_less(x, _FLOOR[single], 0.0, (1.0 + (t + t2 * (even + t * odd))) * two_to(shifted))


@inlined
def _log(x: Any) -> Any:
    """``log(x)`` for a positive normal double, by the series of the inverse hyperbolic tangent."""
    twos = exponent(x * 2.0**0.5)
    power = two_to(twos + _ROUNDER[0])
    s = (x - power) / (x + power)
    z = s * s
    tail = 1 / 9 + z * (1 / 11 + z * (1 / 13 + z * (1 / 15 + z * (1 / 17))))
    return twos * _LN2 + 2.0 * s * (1.0 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * tail))))


@inlined
def _spline_position(r2: Any) -> Any:
    low, high, step = SPLINE
    inside = where_less(r2, math.exp(high - step), r2, math.exp(high - step))
    position = (_log(where_less(inside, math.exp(low), math.exp(low), inside)) - low) * (1 / step)
    return where_less(position, 0.0, 0.0, position) + 0.0 * r2  # the last term passes a NaN on


@inlined
def _spline(splines: Any, which: int, position: Any) -> Any:
    piece = floor(where_less(position, _PIECES, position, 0.0))
    t = position - piece
    at = 4 * which * _PIECES
    result = look_up(splines, 4.0 * piece, at)
    for power in range(1, 4):
        result = result * t + look_up(splines, 4.0 * piece, at + power)
    return result


# Steps for values.


@Step
def squares(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """Add the squared differences of the columns from the first operand to the second."""
    column = code[0]
    while column + 3 <= code[1]:
        x, y, z = _three(a, column, 1)
        for j in range(n):
            dx = _apart(x, b, column, j)
            dy = _apart(y, b, column + 1, j)
            dz = _apart(z, b, column + 2, j)
            work[_R2 + j] += dx * dx + dy * dy + dz * dz
        column += 3
    for rest in range(column, code[1]):
        x = a[rest]
        for j in range(n):
            dx = _apart(x, b, rest, j)
            work[_R2 + j] += dx * dx


@Step
def varying_square(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """The same for up to three columns whose length varies. Half its square is in the third operand's."""
    x = code[0]
    count = code[1] - x
    y = x + (count > 1)
    z = y + (count > 2)
    scale = code[2]
    own = (a[x], a[y], a[z], a[scale])
    for j in range(n):
        dx = _apart(own[0], b, x, j)
        dy = _apart(own[1], b, y, j)
        dz = _apart(own[2], b, z, j)
        shrink = 1.0 / (own[3] + b[scale * STRIP + j])
        work[_R2 + j] += (dx * dx + (count > 1) * dy * dy + (count > 2) * dz * dz) * shrink
        if count > 1:
            work[_TERM + j] *= shrink
        if count != 2:
            work[_TERM + j] *= sqrt(shrink)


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
    work[_TERM + j] *= xx * sqrt(yy * inverse)


@inlined
def _combined(own: Any, sign: float, b: Any, at: int) -> Any:
    return own[0] + sign * b[at], own[1] + sign * b[at + STRIP], own[2] + sign * b[at + 2 * STRIP]


@Step
def on_sphere(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """East and north lengths. The operands are the first columns of the position and of the local shape."""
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
    at = code[0] * STRIP
    own = a[code[0]]
    for j in range(n):
        work[_TERM + j] *= own * b[at + j]


@inlined
def _correlate(work: Any, j: int, correlation: Any) -> None:
    work[_TERM + j] *= correlation
    work[_R2 + j] = 0.0


@Step
def gaussian(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """Multiply the term by a correlation of the squared separation, which starts again from zero."""
    for j in range(n):
        _correlate(work, j, _exp(-work[_R2 + j]))


@Step
def matern(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """The operand is the order less a half: 0, 1 or 2."""
    linear = 1.0 if code[0] > 0 else 0.0
    square = 1 / 3 if code[0] > 1 else 0.0
    for j in range(n):
        r2 = work[_R2 + j]
        r = sqrt(r2)
        _correlate(work, j, (1.0 + linear * r + square * r2) * _exp(-r))


@Step
def spherical(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    for j in range(n):
        r2 = where_less(1.0, work[_R2 + j], 1.0, work[_R2 + j])
        _correlate(work, j, 1.0 + 0.5 * sqrt(r2) * (r2 - 3.0))


@Step
def spline(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """The operand says which."""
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
def _through(x: Jet, value: Any, slope: Any, bend: Any) -> Jet:
    """A function of a jet, given its value and its first two derivatives."""
    return value, slope * x[1], slope * x[2], slope * x[3] + bend * x[1] * x[2]


@inlined
def _reciprocal(x: Jet) -> Jet:
    inverse = 1.0 / x[0]
    return _through(x, inverse, -inverse * inverse, 2.0 * inverse * inverse * inverse)


@inlined
def _pair(a: Any, b: Any, column: int, width: int, j: int, sign: float) -> Jet:
    """The sum or the difference of a column of both points."""
    value = _apart(a[column], b, column, j) if sign < 0 else a[column] + b[column * STRIP + j]
    return (
        value,
        every_lane(a[column + width], value),
        sign * b[(column + width) * STRIP + j],
        every_lane(0, value),
    )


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
    scale = code[2]
    width = code[3]
    for column in range(code[0], code[1]):
        for j in range(n):
            size = _pair(a, b, scale, width, j, 1.0)
            shrink = _reciprocal(size)
            square = _times(_square(_pair(a, b, column, width, j, -1.0)), shrink)
            _put(work, _R2 + j, _plus(_get(work, _R2 + j), 1.0, square))
            root = sqrt(shrink[0])
            _scale_term(
                work, j, _through(size, root, -0.5 * root * shrink[0], 0.75 * root * shrink[0] * shrink[0])
            )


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
        root = sqrt(volume[0])
        slope = 0.5 / root
        _scale_term(work, j, _through(volume, root, slope, -2.0 * slope * slope * slope))


@Step
def jet_amplitude(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    at = code[0] * STRIP
    further = code[3] * STRIP
    own = a[code[0]]
    slope = a[code[0] + code[3]]
    for j in range(n):
        other = b[at + j]
        theirs = b[at + further + j]
        _scale_term(work, j, (own * other, slope * other, own * theirs, slope * theirs))


@inlined
def _jet_correlate(work: Any, j: int, value: Any, slope: Any, bend: Any) -> None:
    _scale_term(work, j, _through(_get(work, _R2 + j), value, slope, bend))
    _put(work, _R2 + j, (0.0, 0.0, 0.0, 0.0))


@Step
def jet_gaussian(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    for j in range(n):
        value = _exp(-work[_R2 + j])
        _jet_correlate(work, j, value, -value, value)


@Step
def jet_matern(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """The operand is the order less a half: 1 or 2."""
    markov = code[0] == 1
    for j in range(n):
        r2 = work[_R2 + j]
        r = sqrt(r2)
        decay = _exp(-r)
        if markov:
            bend = where_less(r2, _COINCIDENT, 0.0, 0.25 * decay / r)
            _jet_correlate(work, j, (1.0 + r) * decay, -0.5 * decay, bend)
        else:
            _jet_correlate(
                work, j, (1.0 + r + r2 * (1 / 3)) * decay, (1.0 + r) * decay * (-1 / 6), decay * (1 / 12)
            )


@Step
def jet_spline(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """The operand numbers the first of three: the value, the slope, and the bend times ``r**2``."""
    which = code[0]
    for j in range(n):
        r2 = work[_R2 + j]
        at = _spline_position(r2)
        bend = where_less(r2, _COINCIDENT, 0.0, _spline(splines, which + 2, at) / r2)
        _jet_correlate(work, j, _spline(splines, which, at), _spline(splines, which + 1, at), bend)


@Step
def contract(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """Make the term a value: the covariance of each point's derivative plus a column times its value."""
    at = code[0] * STRIP
    own = a[code[0]]
    for j in range(n):
        value, here, there, mixed = _get(work, _TERM + j)
        _put(work, _TERM + j, ((own * value + here) * b[at + j] + own * there + mixed, 0.0, 0.0, 0.0))


# Steps for derivatives where the separation is a straight distance. The correlation is then differentiated
# once, by the squared separation itself, and that serves every output.


@Step
def along(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """Make the squared separation a jet. The operands: its first column, their count, and a's direction."""
    for j in range(n):
        work[_R2 + 2 * STRIP + j] = 1.0
    for step in range(code[1]):
        column = code[0] + step
        x = a[column]
        twice = 2.0 * a[code[2] + step]
        for j in range(n if twice else 0):
            work[_R2 + STRIP + j] += twice * _apart(x, b, column, j)


@Step
def gradient(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """End the term. The operand is the column of the weight of a's value.

    This leaves the covariance with b's value, and what its gradient at b has of the separation and of a's
    direction.
    """
    weight = a[code[0]]
    for j in range(n):
        value, here, slope, mixed = _get(work, _TERM + j)
        work[_GRADIENT + j] = weight * value + here
        work[_GRADIENT + STRIP + j] = -2.0 * (weight * slope + mixed)
        work[_GRADIENT + 2 * STRIP + j] = -2.0 * slope
        _put(work, _TERM + j, (1.0, 0.0, 0.0, 0.0))


@Step
def directional(code: Any, a: Any, b: Any, work: Any, splines: Any, n: int) -> None:
    """Add to the output that the last operand numbers. The others are as for `along`.

    The column before the directions has the weight of b's value.
    """
    total = _TOTAL + code[3] * STRIP
    first = code[0]
    count = code[1]
    direction = code[2]
    for j in range(n):
        result = work[total + j] + b[(direction - 1) * STRIP + j] * work[_GRADIENT + j]
        of_step = work[_GRADIENT + STRIP + j]
        of_direction = work[_GRADIENT + 2 * STRIP + j]
        for step in range(count):
            slope = of_step * _apart(a[first + step], b, first + step, j) + of_direction * a[direction + step]
            result += slope * b[(direction + step) * STRIP + j]
        work[total + j] = result
