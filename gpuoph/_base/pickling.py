"""Pickles that outlive our layout: they name only public paths, and hold state that we chose."""

from collections.abc import Collection
from typing import Any, TypeVar

Named = TypeVar("Named")

STATE_VERSION = 2  # release 1.0 pickled whatever an object held, with no version


def public(value: Named) -> Named:
    """Mark a class or function as living in `gpuoph`, which is then what pickles and tracebacks call it."""
    value.__module__ = "gpuoph"
    return value


def state_of(instance: object, ours: Collection[str] = (), /, **fields: Any) -> dict[str, Any]:
    """The fields, and any attributes beside `ours` that a user or a subclass has added."""
    added = {name: value for name, value in getattr(instance, "__dict__", {}).items() if name not in ours}
    return {"state_version": STATE_VERSION, "added": added, **fields}


def is_from_release_1(state: Any) -> bool:
    return not isinstance(state, dict) or "state_version" not in state


def fields_of(instance: object, state: dict[str, Any]) -> dict[str, Any]:
    """The inverse of state_of. It puts the added attributes back."""
    fields = dict(state)
    if (version := fields.pop("state_version")) > STATE_VERSION:
        raise ValueError(f"pickle state version {version} is newer than this release reads; upgrade gpuoph")
    for name, value in fields.pop("added").items():
        setattr(instance, name, value)
    return fields
