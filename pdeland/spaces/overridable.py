"""Attributes whose default is computed."""

from collections.abc import Callable
from contextlib import suppress


class overridable[Owner, T]:
    """Like `property`, but an instance may be given a value of its own, which then holds."""

    def __init__(self, default: Callable[[Owner], T]) -> None:
        self._default, self.__doc__ = default, default.__doc__

    def __get__(self, instance: Owner, owner: type | None = None) -> T:
        if instance is None:  # A dataclass would take this object for the default of its field.
            raise AttributeError("Only instances have this attribute.")
        with suppress(AttributeError):  # A user's subclass may forward it to another object.
            return instance.__getattr__(self._default.__name__)  # type: ignore[attr-defined]
        return self._default(instance)
