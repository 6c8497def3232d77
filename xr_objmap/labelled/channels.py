"""The known part of a field's mean, as an operator on the field sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from ..model.amount import Amount
from ..numerics.basis import Basis
from ..numerics.forms import Form
from ..numerics.geometry import Space
from ..problems import ObjmapError
from .background import Chunks, interpolate_field
from .coordinates import Coordinate
from .means import MeanModel, in_units
from .side import Side


@dataclass(frozen=True, eq=False, kw_only=True)
class FormMean(MeanModel):
    """The mean of one channel or output. It has no terms: those belong to the fields."""

    form: Form
    fields: tuple[str | None, ...]  #: their units; the mean is that of the first, and of any that is observed
    offsets: Mapping[int, float] = field(default_factory=dict)  #: those that are settled, by field
    space: Space
    axes_like: tuple[Coordinate, ...]  #: the mapped axes, in the units of the form
    direction: str | None = None
    shift: float = 0.0  #: added by the conversion to the variable's units

    @property
    def covariates(self) -> tuple[str, ...]:
        return (*super().covariates, *filter(None, [self.direction]))

    @property
    def direct(self) -> int | None:
        """The field that the form is, if it is one."""
        return next((i for i in range(len(self.fields)) if self.form == Form.value(i)), None)

    def offset(self, unit: str | None, name: str, average: float) -> float:
        if self.direct is not None and self.direct not in self.offsets:
            return super().offset(self.fields[self.direct], name, average)
        known = dict(self.offsets)
        if isinstance(self.given, Amount) and 0 not in known:
            known[0] = super().offset(self.fields[0], name, 0.0)
        return self.shift + sum(self.form.gain(i) * value for i, value in known.items())

    def basis(self, *_: Any) -> Basis:
        return Basis()

    def background(self, side: Side, unit: str | None, chunks: Chunks) -> xr.Variable | None:
        if not isinstance(self.given, xr.DataArray):
            return None
        if self.direct is not None:
            return super().background(side, self.fields[self.direct], chunks)
        if self.form.offsets != ((),):
            raise ObjmapError(
                "om.Average cannot be used about a background field. Map the anomaly from it instead."
            )
        latitude = side["lat"].values if self.space.sphere and "y" in self.space.axes else self.space.latitude
        direction = side.covariate(self.direction).values if self.direction else 0.0
        result = xr.Variable((), self.shift)
        level = in_units(self.given, self.fields[0], report=side.observed)
        for tap, factor in self.form.taps:
            if tap.field == 0:
                slope = interpolate_field(
                    self._differentiated(level, tap.partial), side, "background", self.coords, chunks
                )
                result = result + slope * factor * xr.apply_ufunc(tap.weight, latitude, direction)
        return result

    def _differentiated(self, given: xr.DataArray, partial: tuple[int, ...]) -> xr.DataArray:
        own, values = Side(given, self.coords), given.values
        for column in partial:
            like = self.axes_like[column]
            nodes = own[like.kind].like(like).values if own.has(like.kind) else None
            seasonal = like.kind == "time" and {"month", "dayofyear"} & set(given.dims)
            if seasonal or (nodes is not None and nodes.ndim > 1):
                raise ObjmapError(
                    f"The background has no coordinate of its own along {like.name!r}, so it cannot be "
                    "differentiated along it. Interpolate it to a rectilinear grid with that axis."
                )
            if nodes is None or nodes.size < 2:
                values = 0 * values
                continue
            line = np.unwrap(nodes.values, period=360) if like.kind == "lon" else nodes.values
            values = np.gradient(
                values, line, axis=given.get_axis_num(nodes.dims[0]), edge_order=2 if len(line) > 2 else 1
            )
        return given.copy(data=values)

    def of_output(self, form: Form, offsets: Mapping[int, float]) -> "FormMean":
        return replace(self, form=form, offsets=offsets, direction=None, shift=0.0)
