"""Registers ``Dataset.objmap``. The verbs, with SciPy and dask, are imported when they are first used."""

from importlib import import_module
from typing import Any

import xarray as xr


def _accessor() -> Any:
    return import_module(".accessor", __package__).Objmap


class _Forwarding(type):
    """Lets ``xr.Dataset.objmap`` show the verbs, for help and completion."""

    def __getattr__(cls, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(_accessor(), name)

    def __dir__(cls) -> list[str]:
        return dir(_accessor())


@xr.register_dataset_accessor("objmap")
class Objmap(metaclass=_Forwarding):
    """Objective mapping of the observations in a Dataset. See ``help(ds.objmap)``."""

    def __new__(cls, ds: xr.Dataset) -> Any:
        return _accessor()(ds)
