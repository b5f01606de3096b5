"""Turns IP forwarding on, and later puts back every kernel setting that doing so changed. Blocks."""

import contextlib
import logging
import os
from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec

from beamd._errors import BeamError
from beamd._files import write_file
from beamd.host._links import link_kinds

_log = logging.getLogger(__name__)

_NET = Path("/proc/sys/net")
SWITCHES = {4: "ipv4/conf/all/forwarding", 6: "ipv6/conf/all/forwarding"}
# What container engines, hypervisors and VPNs make. Their owners expect forwarding to work.
_VIRTUAL_KINDS = ("bridge", "tun", "veth", "wireguard")
_Name = Annotated[
    str, msgspec.Meta(pattern=r"\Aipv[46]/conf/(?!\.\./)[^/]+/(forwarding|accept_ra|accept_redirects)\Z")
]


class Closed(NamedTuple):
    """Interfaces between which nothing was routed before we turned forwarding on."""

    by_version: dict[int, list[str]]
    bridges: list[str]


def read_setting(name: str) -> str | None:
    try:
        return (_NET / name).read_text().strip()
    except OSError:
        return None


def write_setting(name: str, value: str) -> None:
    if read_setting(name) not in (value, None):
        (_NET / name).write_text(value)


def _each_interface(version: int, key: str) -> dict[str, str]:
    names = (str(path.relative_to(_NET)) for path in sorted(_NET.glob(f"ipv{version}/conf/*/{key}")))
    return {name: value for name in names if name.isprintable() and (value := read_setting(name)) is not None}


def _this_boot() -> str:
    boot = Path("/proc/sys/kernel/random/boot_id")
    return f"{boot.read_text().strip() if boot.exists() else ''} {os.stat('/proc/self/ns/net').st_ino}"


class _Undo(msgspec.Struct):
    boot: str
    settings: dict[_Name, str] = {}
    links: set[str] = set()


class Forwarding:
    """The old values go to a file first, so that a start after kill -9 still knows them."""

    def __init__(self, record: Path, *tunnels: str) -> None:
        self._record = record
        self._tunnels = set(tunnels)
        self._undo = _Undo(_this_boot())
        with contextlib.suppress(OSError, msgspec.DecodeError):
            if (saved := msgspec.json.decode(record.read_bytes(), type=_Undo)).boot == self._undo.boot:
                self._undo = saved

    def _old(self, version: int, interface: str, key: str) -> str | None:
        """An interface that came later would have had the old default."""
        old = self._undo.settings
        return old.get(f"ipv{version}/conf/{interface}/{key}", old.get(f"ipv{version}/conf/default/{key}"))

    def _newcomers(self, kinds: dict[str, str | None]) -> set[str]:
        virtual = {name for name, kind in kinds.items() if kind in _VIRTUAL_KINDS}
        return virtual - self._undo.links - self._tunnels

    def _closed(self, kinds: dict[str, str | None]) -> Closed:
        names = sorted(kinds.keys() - self._newcomers(kinds) - self._tunnels - {"lo"})
        return Closed(
            {
                version: [n for n in names if self._old(version, n, "forwarding") == "0"]
                for version in SWITCHES
            },
            [name for name in names if kinds[name] == "bridge"],
        )

    def prepare(self) -> Closed:
        """Note the old values."""
        old, kinds = self._undo.settings, link_kinds()
        for version, switch in SWITCHES.items():
            if switch not in old and read_setting(switch) == "0":
                if not old:
                    self._undo.links = set(kinds)
                # Writing the switch overwrites each interface's value, and for IPv4 accept_redirects.
                old |= _each_interface(version, "forwarding")
                old |= _each_interface(version, "accept_redirects" if version == 4 else "accept_ra")
                try:
                    write_file(self._record, msgspec.json.encode(self._undo))
                except BeamError as error:
                    _log.warning("%s", error)
        return self._closed(kinds)

    def turn_on(self) -> None:
        try:
            if SWITCHES[6] in self._undo.settings:
                # A router ignores advertisements, and drops the routes that they gave it, unless
                # accept_ra is 2. ifupdown sets it back to 1 whenever it brings a link up.
                for name, value in _each_interface(6, "accept_ra").items():
                    if value == "1":
                        write_setting(name, "2")
                for tunnel in self._tunnels:
                    write_setting(f"ipv6/conf/{tunnel}/accept_ra", "0")
            for switch in SWITCHES.values():
                write_setting(switch, "1")
            for tunnel in self._tunnels:
                write_setting(f"ipv4/conf/{tunnel}/forwarding", "1")
        except OSError as error:
            raise BeamError(
                f"cannot turn on IP forwarding: {error.strerror}; set net.ipv4.ip_forward=1 and "
                "net.ipv6.conf.all.forwarding=1 for this machine or container"
            ) from None

    def restore(self) -> Closed | None:
        """If forwarding has to stay on, returns what must still be kept closed."""
        old, kinds = self._undo.settings, link_kinds()
        if old and (newcomers := self._newcomers(kinds)):
            _log.warning(
                "leaving IP forwarding on: %s appeared and may rely on it", ", ".join(sorted(newcomers))
            )
            return self._closed(kinds)
        for name in kinds.keys() - self._undo.links:
            if value := self._old(6, name, "accept_ra"):
                old[f"ipv6/conf/{name}/accept_ra"] = value
        # The switches go first, as they overwrite the others.
        for name in sorted(old, key=lambda name: name not in SWITCHES.values()):
            with contextlib.suppress(OSError):
                write_setting(name, old[name])
        self._record.unlink(missing_ok=True)
        return None
