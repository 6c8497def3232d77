"""`fit_covariance(local=...)`: a model whose variance and lengths vary in space."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from ..fitting.evidence import Evidence
from ..fitting.local import is_stretched, local_factors
from ..labelled.observations import Observations
from ..labelled.output import AXIS_ATTRIBUTES
from ..model.amount import Amount
from ..model.covariance import Covariance, Part, parts, transform
from ..model.varying import Varying
from ..numerics.arrays import Floats
from ..numerics.forms import KM_PER_DEGREE
from ..numerics.geometry import longitude_span
from ..problems import ObjmapError

#: The most nodes of the fields along one axis, and how many there are in a window.
_NODES, _PER_WINDOW = 90, 4


def with_local_fields(
    observed: Observations, evidence: Evidence, template: Covariance, fitted: Covariance, local: Amount
) -> Covariance:
    """The bound `template`, with fields by which its unknown variances and lengths differ from `fitted`."""
    frame = observed.frame
    if not frame.space.horizontal:
        raise ObjmapError("local= lets a covariance vary horizontally, but no horizontal axis is mapped.")
    if (window := frame.length(local, "horizontal", "local scale")) <= 0:
        raise ObjmapError(f"local= must be a positive length, but is {local!r}.")
    signal = [part for part in parts(template) if not part.is_noise]
    sizes = [key for part in signal for key in ("variance", "cross.0.0") if part._amounts.get(key, 0) is None]
    lengths = [
        key
        for part in signal
        for key, amount in part._amounts.items()
        if amount is None and is_stretched(part, key)
    ]
    if not sizes and not lengths:
        raise ObjmapError(
            "local= varies the variance and the horizontal lengths that are fitted, but all are given."
        )
    coords = _lattice(observed, window)
    nodes = np.column_stack(
        [mesh.ravel() for mesh in np.meshgrid(*(c.values for c in coords.values()), indexing="ij")]
    )
    points = np.hstack([nodes, np.zeros((len(nodes), len(frame.space.axes) - len(coords)))])
    centres = frame.space.cartesian(points)[:, : 3 if frame.space.sphere else len(coords)]
    shape = [c.size for c in coords.values()]
    variance, length = (
        Varying(xr.DataArray(factors.reshape(shape), coords, list(coords)))
        for factors in local_factors(evidence, fitted, centres, window, (bool(sizes), bool(lengths)))
    )
    return transform(template, _attacher(template, variance, length))


def _attacher(template: Covariance, variance: Varying, length: Varying) -> Callable[[Part], Part]:
    def attach(part: Part) -> Part:
        options = dict(part._options)
        factors = next(
            term.factors for term in template.terms if any(part is factor for factor in term.factors)
        )
        sized = next(
            (f for f in factors if None in (f._amounts.get("variance", 0), f._amounts.get("cross.0.0", 0))),
            None,
        )
        if part is sized and not part.is_noise:
            options["varying.variance"] = variance
        options |= {
            f"varying.{k}": length for k, a in part._amounts.items() if a is None and is_stretched(part, k)
        }
        return part._with(part._amounts, options)

    return attach


def _lattice(observed: Observations, window: float) -> dict[str, xr.Variable]:
    """Nodes over the observations and half a window beyond them."""
    space, points, coords = observed.frame.space, observed.table.points[observed.rows], {}
    for axis, column, values in zip(space.horizontal, observed.columns, points.T, strict=False):
        low, high, width = (
            float(values.min()),
            float(values.max()),
            window / (KM_PER_DEGREE if space.sphere else 1.0),
        )
        if column.kind == "lon":
            centre, span = longitude_span(values)
            low, high = centre - span / 2, centre + span / 2
        limits = {"lat": (-90.0, 90.0), "lon": ((low + high) / 2 - 179, (low + high) / 2 + 179)}
        low, high = np.clip([low - width / 2, high + width / 2], *limits.get(column.kind, (-np.inf, np.inf)))
        nodes: Floats = np.linspace(
            low, high, int(np.clip(_PER_WINDOW * (high - low) / width, 4, _NODES)) + 1
        )
        attrs = (
            AXIS_ATTRIBUTES[column.kind] if space.sphere else {"units": column.units} if column.units else {}
        )
        name = column.kind if space.sphere else axis
        coords[name] = xr.Variable(name, nodes, attrs)
    return coords
