"""Applying the quality flags that a file brings."""

from typing import Any

import xarray as xr

from ..verbs.select_good import select_good


class QualityVerbs:
    _ds: xr.Dataset

    def select_good(self, var: Any = None, *, keep: Any = None) -> xr.Dataset:
        """The same Dataset, with NaN where a quality flag says suspect, bad or missing.

        A value's own flags count, and so do those of its position, time and pressure. Values that are not
        evaluated, changed or estimated stay. Flags are read by CF's ``flag_meanings``, or by the conventions
        of Argo, WOCE, QARTOD, SeaDataNet and the World Ocean Database.

        Parameters
        ----------
        var : name or list of names
            What to select from. By default, every measurement.
        keep : flag values or meanings
            The only ones to keep, in every flag, as in ``[1, 2]`` or ``"good_data"``. A flag of an unknown
            scheme needs it.

        Examples
        --------
        >>> ds = xr.Dataset({"OXYGEN": ("n", [250.0, 20.0]), "OXYGEN_FLAG_W": ("n", [2, 4])})
        >>> ds.objmap.select_good().OXYGEN.values
        array([250.,  nan])
        """
        return select_good(self._ds, var, keep)
