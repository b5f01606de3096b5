"""Times and durations as people read and type them."""

import re
from datetime import UTC, datetime

from beamd._errors import RefusedError

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_DURATION = re.compile(
    r"(\d{1,9}) *(s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:ours?)?|d(?:ays?)?|w(?:eeks?)?) *"
)


def format_time(unix_time: float, *, exact: bool = False) -> str:
    """To the second, or if `exact` to the millisecond."""
    text = datetime.fromtimestamp(unix_time, UTC).isoformat(timespec="milliseconds" if exact else "seconds")
    return text.replace("+00:00", "Z")


def parse_time(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()


def parse_duration(typed: str) -> int:
    """Seconds, from text such as "7d", "90 min" or "1h30m"."""
    text = typed.strip()  # not folded to lower case: "6M" is more likely months than minutes
    if not text or not text.isascii() or _DURATION.sub("", text):
        raise RefusedError(f"{typed[:40]!r} is not a duration; give a number and s, m, h, d or w, as in 7d")
    return sum(int(number) * _UNITS[unit[0]] for number, unit in _DURATION.findall(text))


def describe_duration(seconds: float, *, nearest: bool = False) -> str:
    """Rounded down, unless `nearest`."""
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length if nearest else seconds // length:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"
