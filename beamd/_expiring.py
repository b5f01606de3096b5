"""A table of short-lived things, in bounded memory. Takes the time as an argument."""

from collections import OrderedDict
from typing import Generic, TypeVar

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class Expiring(Generic[_Key, _Value]):
    """Each entry lasts `seconds` from when it was last put. Past `size`, the oldest is dropped."""

    def __init__(self, seconds: float, size: int) -> None:
        self._seconds, self._size = seconds, size
        self._entries: OrderedDict[_Key, tuple[float, _Value]] = OrderedDict()

    def put(self, key: _Key, value: _Value, now: float) -> None:
        self._entries.pop(key, None)
        self._entries[key] = now + self._seconds, value
        while len(self._entries) > self._size or next(iter(self._entries.values()))[0] < now:
            self._entries.popitem(last=False)

    def get(self, key: _Key, now: float) -> _Value | None:
        return entry[1] if (entry := self._entries.get(key)) and now < entry[0] else None

    def take(self, key: _Key, now: float) -> _Value | None:
        value = self.get(key, now)
        self._entries.pop(key, None)
        return value
