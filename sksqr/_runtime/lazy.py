"""Attributes that are computed on first use."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class cached_property(Generic[Value]):
    """`functools.cached_property` as it is from Python 3.12 on.

    Python 3.11's has one lock for all instances of a class. That makes separate fits wait for
    each other, and hangs a child that was forked while another thread held it.
    """

    def __init__(self, method: Callable[[Any], Value]) -> None:
        self.method, self.__doc__ = method, method.__doc__

    def __set_name__(self, owner: Any, name: str) -> None:
        if owner.__getstate__ is object.__getstate__:
            owner.__getstate__ = _snapshot

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value: Value = vars(instance).setdefault(self.method.__name__, self.method(instance))
        return value


def _snapshot(instance: Any) -> dict[str, Any]:
    """Give pickle a copy of the attributes, since it fails if another thread adds one meanwhile.

    A Dask worker pickles a model for its peers while it uses it, and they would wait for ever.
    """
    return dict(vars(instance))
