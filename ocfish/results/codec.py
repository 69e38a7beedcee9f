"""Turn frozen records into strict JSON data and back, led by their annotations.

The file never names a type, so reading one cannot build anything but the records asked for.
"""

from __future__ import annotations

import inspect
import math
import reprlib
from enum import EnumType
from functools import cache
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from ocfish.arrays import Array

_NOT_FINITE = ("inf", "-inf", "nan")
_WORDS = {str: "text", bool: "true or false", int: "a whole number", list: "a list", dict: "an object"}


class Malformed(Exception):
    """The data does not have the form of the record. The message says where."""


def require(holds: bool, fault: str) -> None:
    if not holds:
        raise Malformed(fault)


def number(value: float) -> float | str:
    """JSON has no infinity or NaN, so these become the strings "inf", "-inf" and "nan"."""
    return float(value) if math.isfinite(value) else str(float(value))


def encode(value: Any, kind: Any) -> Any:
    """JSON data for a value of the annotated type `kind`."""
    origin = get_origin(kind)
    if origin is UnionType:
        return None if value is None else encode(value, _present(kind))
    if origin is np.ndarray:
        array = np.asarray(value, dtype=float)
        flat = array.ravel().tolist()
        data = flat if np.isfinite(array).all() else [number(v) for v in flat]
        return {"shape": list(array.shape), "data": data}
    if origin is tuple:
        return [encode(v, k) for v, k in zip(value, _items(kind, len(value)), strict=True)]
    if kind is float:
        return number(value)
    if kind in (str, bool, int):
        return kind(value)
    if isinstance(kind, EnumType):
        return kind(value).value
    return {name: encode(getattr(value, name), k) for name, k in _fields(kind).items()}


def decode(data: Any, kind: Any, where: str) -> Any:
    """The value of type `kind` that `encode` turned into `data`. `where` is its place in the file."""
    origin = get_origin(kind)
    if origin is UnionType:
        return None if data is None else decode(data, _present(kind), where)
    if origin is np.ndarray:
        return _array(data, where)
    if origin is tuple:
        kinds = _items(kind, len(_expect(data, list, where)))
        if len(kinds) != len(data):
            raise Malformed(f"{where} has {len(data)} items, not {len(kinds)}")
        return tuple(decode(data[i], k, f"{where}[{i}]") for i, k in enumerate(kinds))
    if kind is float:
        return _float(data, where)
    if kind in (str, bool, int):
        return _expect(data, kind, where)
    if isinstance(kind, EnumType):
        words = list[str](kind)
        require(data in words, f"{where} is {reprlib.repr(data)}, not one of {', '.join(words)}")
        return kind(data)
    fields = _fields(kind)
    _check_keys(data, _required(kind), fields, where)
    return kind(**{name: decode(item, fields[name], f"{where}.{name}") for name, item in data.items()})


@cache
def _fields(record: type) -> dict[str, Any]:
    """A field of type `Any` has no fixed form, and is left out."""
    return {name: kind for name, kind in get_type_hints(record).items() if kind is not Any}


@cache
def _required(record: type) -> tuple[str, ...]:
    """A field with a default may be absent, so that files stay readable when a record gains one."""
    return tuple(n for n, p in inspect.signature(record).parameters.items() if p.default is p.empty)


def _present(optional: Any) -> Any:
    return next(kind for kind in get_args(optional) if kind is not NoneType)


def _items(kind: Any, count: int) -> tuple[Any, ...]:
    kinds = get_args(kind)
    return kinds[:1] * count if kinds[-1] is ... else kinds


def _expect(data: Any, kind: type, where: str) -> Any:
    if kind is int and type(data) is float and data.is_integer():
        return int(data)
    if type(data) is not kind:
        raise Malformed(f"{where} must be {_WORDS[kind]}, not {reprlib.repr(data)}")
    return data


def _check_keys(data: Any, required: tuple[str, ...], known: Any, where: str) -> None:
    for name in _expect(data, dict, where):
        if name not in known:
            raise Malformed(f"{where} has the unknown key {reprlib.repr(name)}")
    for name in required:
        if name not in data:
            raise Malformed(f"{where} lacks the key {name!r}")


def _float(data: Any, where: str) -> float:
    if data in _NOT_FINITE or (type(data) in (int, float) and abs(data) <= 1.7976931348623157e308):
        return float(data)
    raise Malformed(f"{where} must be a floating-point number, not {reprlib.repr(data)}")


def _array(data: Any, where: str) -> Array:
    _check_keys(data, ("shape", "data"), ("shape", "data"), where)
    shape = decode(data["shape"], tuple[int, ...], f"{where}.shape")
    flat = _expect(data["data"], list, f"{where}.data")
    if len(shape) > 3 or not all(0 <= n < 2**24 for n in shape) or math.prod(filter(None, shape)) > 2**40:
        raise Malformed(f"{where} has the impossible shape {reprlib.repr(list(shape))}")
    if math.prod(shape) != len(flat):
        raise Malformed(f"{where} has {len(flat)} numbers, which do not fill the shape {list(shape)}")
    if set(map(type, flat)) != {float} or not np.isfinite(flat).all():
        flat = [_float(v, f"{where}.data[{i}]") for i, v in enumerate(flat)]
    return np.array(flat, dtype=float).reshape(shape)
