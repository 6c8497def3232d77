"""Seeded damage to stored fits, restarts and reconstructions."""

import json

import numpy as np
import xarray as xr

#: What takes the place of a value in a stored document, or of an attribute.
JUNK = [
    None,
    True,
    -1,
    0,
    2,
    1.5,
    10**9,
    10**30,
    1e308,
    float("nan"),
    float("inf"),
    "",
    "x",
    "km",
    [],
    [0],
    [[]],
    {},
    {"a": 1},
]


def _pick(random, items):
    items = list(items)
    return items[random.integers(len(items))]


def _places(node):
    """Each container in a document, with each of its keys."""
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from _places(node[key])


def _damaged_text(text, random):
    at = random.integers(len(text) + 1)
    return _pick(
        random, [text[:at], text[:at] + text[at + 1 :], text[:at] + _pick(random, '09Az"[,') + text[at + 1 :]]
    )


def _damaged_document(text, random):
    document = json.loads(text)
    places = list(_places(document))
    node, key = _pick(random, places)
    way = random.integers(5)
    if way == 0:
        del node[key]
    elif way == 1:
        other, its_key = _pick(random, places)
        node[key] = json.loads(json.dumps(other[its_key]))
    elif way == 2 and isinstance(node[key], str):
        node[key] = _damaged_text(node[key], random)
    else:
        node[key] = _pick(random, JUNK)
    return json.dumps(document), f"{key} = {str(node[key])[:60] if way else 'nothing'}"


def _damage_attribute(attrs, random):
    key = _pick(random, attrs)
    way = random.integers(3)
    if way == 0:
        del attrs[key]
    elif way == 1 and isinstance(attrs[key], str):
        attrs[key] = _damaged_text(attrs[key], random)
    else:
        attrs[key] = _pick(random, JUNK)
    return f"attribute {key} = {str(attrs.get(key, 'nothing'))[:60]}"


def _damaged_array(ds, name, random):
    variable = ds.variables[name]
    way = _pick(random, ["drop", "value", "text", "cut", "empty", "double", "scalar", "dimension"])
    dimension = _pick(random, variable.dims or [None])
    size = ds.sizes.get(dimension, 0)
    if way == "drop" or dimension is None:
        return ds.drop_vars([name]), f"no {name}"
    index = {"cut": slice(1, None), "empty": slice(0), "double": np.arange(2 * size) // 2, "scalar": 0}
    if way in index:
        return ds.isel({dimension: index[way]}), f"{way} {dimension}"
    if way == "dimension":
        return ds.assign(
            {name: xr.Variable.set_dims(variable, {"extra": 2, **variable.sizes})}
        ), f"wider {name}"
    values = variable.values.astype(str if way == "text" else float)
    values.flat[random.integers(values.size)] = _pick(random, [np.nan, np.inf, -1.0, 0.0])
    return ds.assign({name: (variable.dims, values, variable.attrs)}), f"{way} in {name}"


def damaged(stored, seed):
    """A copy with one fault in what the package stored, and a word on what it is."""
    random = np.random.default_rng(seed)
    ds = stored.copy(deep=True)
    is_restart = any("header" in variable.attrs for variable in ds.variables.values())
    marks = ("_state",) if is_restart else ("objmap_",)
    names = [name for name in ds.variables if any(mark in name for mark in marks)]
    documents = [
        (ds.variables[n].attrs, key) for n in names for key in ("fit", "header") if key in ds[n].attrs
    ]
    way = random.uniform()
    if documents and way < (0.5 if is_restart else 0.85):
        attrs, key = _pick(random, documents)
        attrs[key], what = _damaged_document(attrs[key], random)
        return ds, what
    if way > 0.65:
        holders = [ds.variables[name].attrs for name in names] + [ds.attrs] * 3 * (not documents)
        return ds, _damage_attribute(_pick(random, filter(None, holders)), random)
    return _damaged_array(ds, _pick(random, names), random)
