"""Objects that cannot be changed once made, and can still be pickled."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self, TypeVar

V = TypeVar("V")


def is_users(kind: type) -> bool:
    """Whether a class was written outside this package."""
    return not kind.__module__.startswith("bayesinv.")


class Immutable:
    """Attributes are set once, through `_set`. `cached_property` works on subclasses. Users' subclasses are exempt."""

    def __init_subclass__(cls) -> None:
        if is_users(cls) and "__setattr__" not in vars(cls):  # so that their `__init__` can be written as usual
            cls.__setattr__ = object.__setattr__  # type: ignore[method-assign,assignment]

    def _set(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    def _with(self, **changes: Any) -> Self:
        """A copy with some attributes changed, and with no cached value carried over."""
        kind = type(self)
        copy = object.__new__(kind)
        kept = {k: v for k, v in vars(self).items() if not isinstance(getattr(kind, k, None), cached_property)}
        copy._set(**(kept | changes))
        return copy

    def __setattr__(self, name: str, value: Any) -> None:
        way = f"Use .replace({name}=...)" if hasattr(self, "replace") else "Make a new one"
        raise AttributeError(f"A {type(self).__name__} is immutable, so {name!r} cannot be set. {way}.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable, so {name!r} cannot be deleted.")


class FrozenMap(Mapping[str, V]):
    """A read-only dictionary."""

    def __init__(self, items: Mapping[str, V] | None = None) -> None:
        self._items = dict(items or {})

    def __getitem__(self, key: str) -> V:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)
