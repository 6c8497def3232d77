"""Registers ``Dataset.objmap``. The verbs, with SciPy and dask, are imported when they are first used."""

from importlib import import_module
from typing import Any

import xarray as xr


class _Accessor:
    """Stands for the accessor's class."""

    @property
    def _real(self) -> Any:
        return import_module(".accessor", __package__).Objmap

    def __call__(self, ds: xr.Dataset) -> Any:
        return self._real(ds)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._real, name)

    def __dir__(self) -> list[str]:
        return dir(self._real)


xr.register_dataset_accessor("objmap")(_Accessor())
