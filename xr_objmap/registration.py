"""Registers ``.objmap`` on Datasets and DataArrays. The verbs are imported at their first use."""

from importlib import import_module
from typing import Any

import xarray as xr


class _Deferred(type):
    """A class that stands for an accessor. It shows the verbs too, for help and completion."""

    _home: tuple[str, str]  #: the accessor's module and name

    def _accessor(cls) -> Any:
        module, name = cls._home
        return getattr(import_module(module, __package__), name)

    def __call__(cls, obj: xr.Dataset | xr.DataArray) -> Any:
        return cls._accessor()(obj)

    def __getattr__(cls, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(cls._accessor(), name)

    def __dir__(cls) -> list[str]:
        return dir(cls._accessor())


@xr.register_dataset_accessor("objmap")
class Objmap(metaclass=_Deferred):
    """Objective mapping of the observations in a Dataset. See ``help(ds.objmap)``."""

    _home = (".accessor", "Objmap")


@xr.register_dataarray_accessor("objmap")
class ArrayObjmap(metaclass=_Deferred):
    """Objective mapping of the observations in a DataArray. See ``help(da.objmap)``."""

    _home = (".accessor.dataarray", "ArrayObjmap")
