"""Tells the command what a long step is doing, where it has no iterations to count."""

import contextlib
from collections.abc import Callable, Iterator

_listeners: list[Callable[[str], None]] = []


def announce(text: str) -> None:
    """Passes a few words on to whoever listens."""
    for listener in _listeners:
        listener(text)


@contextlib.contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Has `listener` called with whatever is announced."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
