"""What `beam` reads from its environment."""

import os
import signal

from beamd._errors import BeamError
from beamd.host._tun import check_interface_name
from beamd.wire._names import is_region


def interface_name() -> str:
    return check_interface_name(os.environ.get("BEAM_INTERFACE") or "beam0")


def exit_interface_of(interface: str) -> str:
    return f"{interface[:10]}-exit"


def wants_dns() -> bool:
    if (word := os.environ.get("BEAM_DNS", "").strip().lower()) not in ("", "on", "off"):
        raise BeamError(f"BEAM_DNS is {word[:40]!r}; set it to on or off")
    return word != "off"


def relay_region() -> str | None:
    if (region := os.environ.get("BEAM_REGION", "").strip()) and not is_region(region):
        raise BeamError(f"BEAM_REGION is {region[:40]!r}; set it to a relay's region, such as eu-west")
    return region or None


def stop_signals() -> list[signal.Signals]:
    hangup = [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]  # as under nohup
    return [signal.SIGTERM, signal.SIGINT, *hangup]
