"""The public names with their arguments. ``python -m tests.released.signatures`` prints them as JSON."""

import dataclasses
import inspect
import json

import xarray as xr

import xr_objmap as om
from xr_objmap.model.family import Family


def arguments(function):
    """The name, kind and default of each argument."""
    found = []
    for one in inspect.signature(function).parameters.values():
        default = None if one.default is one.empty else repr(one.default)
        found.append([one.name, one.kind.name, default])
    return found


def members(prefix, kind):
    names = [name for name in dir(kind) if not name.startswith("_") and name != "kinds"]
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found = {f"{prefix}.{name}": None for name in fields if not name.startswith("_")}
    for name in names:
        member = getattr(kind, name)
        found[f"{prefix}.{name}"] = arguments(member) if inspect.isroutine(member) else None
    return found


def public():
    """The arguments of each public function and method, and None for each attribute."""
    accessor = xr.Dataset().objmap
    found = members("objmap", type(accessor)) | members("objmap.plot", type(accessor.plot))
    exported = {name: getattr(om, name) for name in om.__all__}
    for name, value in {**exported, "tutorial.survey": om.tutorial.survey, "Family": Family}.items():
        if inspect.ismodule(value) or (inspect.isclass(value) and issubclass(value, Exception)):
            found[name] = None
            continue
        found[name] = None if name == "Reconstruction" else arguments(value)
        if inspect.isclass(value):
            found |= members(name, value)
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in public().items()) + "\n}")
