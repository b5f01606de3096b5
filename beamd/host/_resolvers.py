"""The machine's DNS settings: reading them, and adding a tunnel's server to them. Everything blocks."""

import contextlib
import os
import subprocess
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path

from beamd._errors import BeamError
from beamd.host._programs import find_program, run_program

_Address = IPv4Address | IPv6Address

RESOLV_CONF = Path("/etc/resolv.conf")
RESOLVED_UPSTREAMS = Path("/run/systemd/resolve/resolv.conf")
DNSMASQ_UPSTREAMS = Path("/run/dnsmasq/resolv.conf")
_RESOLVED_SOCKET = Path("/run/systemd/resolve/io.systemd.Resolve")
_RESOLVED_STUB = IPv4Address("127.0.0.53")


def read_nameservers(path: Path = RESOLV_CONF) -> list[_Address]:
    found = []
    with contextlib.suppress(OSError):
        for words in map(str.split, path.read_text(errors="replace").splitlines()):
            if len(words) > 1 and words[0] == "nameserver":
                with contextlib.suppress(ValueError):
                    found.append(ip_address(words[1]))
    return found


def _run(program: str, *arguments: str, stdin: str = "") -> None:
    if (result := run_program(program, *arguments, stdin=stdin)).returncode:
        cause = result.stderr.strip().partition("\n")[0]
        raise BeamError(f"{Path(program).name} failed ({cause}); mend it, or set BEAM_DNS=off")


class Resolved:
    """systemd-resolved. It sends the tunnel only its own names, and forgets it with its interface."""

    takes_every_query = False

    def __init__(self, program: str, interface: str) -> None:
        self._program, self._interface = program, interface

    def register(self, server: _Address, domain: str, *, for_all_names: bool) -> None:
        _run(self._program, "domain", "--", self._interface, *filter(None, (domain, "~." * for_all_names)))
        _run(self._program, "default-route", "--", self._interface, str(for_all_names).lower())
        _run(self._program, "dns", "--", self._interface, str(server))

    def withdraw(self) -> None:
        run_program(self._program, "revert", "--", self._interface)


class Resolvconf:
    """Debian's resolvconf, or openresolv. The tunnel's server goes first, and the others stay behind it."""

    takes_every_query = True

    def __init__(self, program: str, interface: str) -> None:
        # Both put records whose names begin with "tun" and a digit first. A metric would put it later.
        self._program, self._record = program, f"tun0beam.{interface}"
        self._guardian: subprocess.Popen[bytes] | None = None

    def register(self, server: _Address, domain: str, *, for_all_names: bool) -> None:
        # However this process ends, its end of the pipe closes, and the shell takes the record out.
        self._guardian = self._guardian or subprocess.Popen(  # noqa: S603 - the script is fixed
            [
                "/bin/sh",
                "-c",
                'trap "" HUP INT TERM; read -r _; exec "$0" -d "$1" -f',
                self._program,
                self._record,
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        _run(
            self._program,
            "-a",
            self._record,
            stdin=f"nameserver {server}\n" + (domain and f"search {domain}\n"),
        )

    def withdraw(self) -> None:
        run_program(self._program, "-d", self._record, "-f")
        if guardian := self._guardian:
            self._guardian = None
            guardian.kill()
            guardian.communicate()


def find_registrar(interface: str) -> Resolved | Resolvconf | None:
    """Whichever of the two writes this machine's resolv.conf."""
    resolvectl, resolvconf = find_program("resolvectl"), find_program("resolvconf")
    if resolvconf and os.path.basename(os.path.realpath(resolvconf)) == "resolvectl":
        resolvconf = None
    if resolvectl and _RESOLVED_SOCKET.exists() and (not resolvconf or _RESOLVED_STUB in read_nameservers()):
        return Resolved(resolvectl, interface)
    return Resolvconf(resolvconf, interface) if resolvconf else None
