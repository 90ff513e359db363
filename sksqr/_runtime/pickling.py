"""Pickle objects under their public names, which are the only ones that are here to stay.

Pickle would record the private module that defines a class. Overwriting the class's `__module__`
prevents that, but then `inspect.getsource` and editors look for the class in the wrong file.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, ClassVar, SupportsIndex


@functools.cache
def unpickler(module: str) -> Callable[..., Any]:
    """Return the function that a public module must always export as `unpickle`."""

    def unpickle(name: str, *arguments: Any) -> Any:
        """Return a new object of one of this module's classes, for pickle to fill in."""
        cls = getattr(sys.modules[module], name)
        return cls.__new__(cls, *arguments)

    unpickle.__module__, unpickle.__qualname__ = module, "unpickle"
    return unpickle


class PickledPublicly:
    """A class that names its `_public_module`. A user's subclass is pickled in the usual way."""

    _public_module: ClassVar[str]

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if "_public_module" not in vars(type(self)):
            return super().__reduce_ex__(protocol)
        return unpickler(self._public_module), (type(self).__name__,), self.__getstate__()
