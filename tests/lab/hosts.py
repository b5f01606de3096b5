"""Hosts, the processes on them, and the wires between them."""

import contextlib
import ctypes
import itertools
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

CLONE_NEWNET = 0x40000000
libc = ctypes.CDLL(None, use_errno=True)

# wg-quick and beam hand their DNS server to resolvconf. This one writes the host's private resolv.conf.
RESOLVCONF = """#!/bin/sh
{ [ "$1" != -a ] || cat; cat "${0%/bin/*}/resolv.base" 2>/dev/null; true; } > /etc/resolv.conf
"""


def wait_for(condition, seconds=10.0, what=None):
    """Return the condition's first true value."""
    began = time.monotonic()
    while not (value := condition()):
        if (waited := time.monotonic() - began) > seconds:
            raise AssertionError(f"waited {seconds} s for {what or condition}")
        time.sleep(min(0.05 + waited / 10, 0.7))  # a condition may start a command, which keeps a core busy
    return value


def split(command):
    return shlex.split(command) if isinstance(command, str) else [str(word) for word in command]


def setns(descriptor):
    if libc.setns(descriptor, CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "setns failed")


class Process(subprocess.Popen):
    """A background process whose output goes to a file."""

    def __init__(self, command, log_path, env):
        self.log_path = log_path
        with log_path.open("wb") as log:
            super().__init__(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=env)

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait_until(self, condition, seconds=30):
        def met():
            assert self.poll() is None, self.log
            return condition()

        return wait_for(met, seconds, self.args)

    def stop(self, number=signal.SIGTERM):
        self.send_signal(number)
        return self.wait(10)

    def cpu_seconds(self):
        """Of all its threads, ended ones too."""
        clock = ctypes.c_int()
        assert libc.clock_getcpuclockid(self.pid, ctypes.byref(clock)) == 0
        return time.clock_gettime(clock.value)

    def peak_mebibytes(self):
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1024


class Host:
    """A network namespace with its own /run and /etc/resolv.conf."""

    def __init__(self, name, directory):
        self.name = name
        self.directory = directory / name
        (self.directory / "bin").mkdir(parents=True)
        (self.directory / "resolv.conf").touch()
        self.write("bin/resolvconf", RESOLVCONF).chmod(0o755)
        self.processes = []
        self.env = {
            "PATH": f"{self.directory}/bin:{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin",
            "LANG": "C.UTF-8",
        }
        setup = (
            'mount --bind "$0" /etc/resolv.conf 2>/dev/null; mount -t tmpfs tmpfs /run'
            ' && { [ /etc/resolv.conf -ef "$0" ] || { to=$(readlink -m /etc/resolv.conf);'
            ' case $to in /run/*) mkdir -p "${to%/*}" && ln -s "$0" "$to";; *) false;; esac; }; }'
            " && ip link set lo up && echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad"
            " && echo ready && exec cat"
        )
        self._holder = subprocess.Popen(
            ["unshare", "--net", "--mount", "sh", "-c", setup, self.directory / "resolv.conf"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=self.env,
        )
        assert self._holder.stdout.readline() == b"ready\n", "test hosts need root, util-linux and iproute2"
        self.pid = self._holder.pid

    def command(self, command):
        return [
            "nsenter",
            f"--target={self.pid}",
            "--net",
            "--mount",
            f"--wdns={self.directory}",
            *split(command),
        ]

    def attempt(self, command, *, stdin="", env=None, seconds=60):
        return subprocess.run(
            self.command(command),
            input=stdin,
            env=self.env | (env or {}),
            capture_output=True,
            text=True,
            timeout=seconds,
        )

    def run(self, command, **options):
        result = self.attempt(command, **options)
        assert result.returncode == 0, f"{self.name}: {command}\n{result.stdout}{result.stderr}"
        return result.stdout

    def spawn(self, command, env=None):
        log_path = self.directory / f"{len(self.processes)}.log"
        self.processes.append(Process(self.command(command), log_path, self.env | (env or {})))
        return self.processes[-1]

    def write(self, name, text):
        path = self.directory / name
        path.write_text(text)
        path.chmod(0o600)
        return path

    def use_resolver(self, address):
        for name in ("resolv.base", "resolv.conf"):
            self.write(name, f"nameserver {address}\n")

    def path(self, absolute):
        """A path as this host sees it."""
        return Path(f"/proc/{self.pid}/root{absolute}")

    @contextlib.contextmanager
    def entered(self):
        """Put this thread on the host's network. Sockets made meanwhile stay there."""
        with open("/proc/thread-self/ns/net") as home, open(f"/proc/{self.pid}/ns/net") as there:
            setns(there.fileno())
            try:
                yield
            finally:
                setns(home.fileno())

    def socket(self, address, kind=socket.SOCK_STREAM, seconds=20):
        """A new socket of the family that suits `address`."""
        with self.entered():
            made = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, kind)
        made.settimeout(seconds)
        return made

    def pings(self, address, seconds=3):
        return self.attempt(f"ping -n -c1 -W{seconds} {address}").returncode == 0

    def add_addresses(self, link, *addresses):
        for address in addresses:
            self.run(f"ip address add {address} dev {link}")
        self.run(f"ip link set {link} up")

    def close(self):
        """End what was started here. Programs that detached themselves are found by namespace."""
        ours = os.readlink(f"/proc/{self.pid}/ns/net") if self._holder.poll() is None else None
        for link in Path("/proc").glob("[0-9]*/ns/net"):
            with contextlib.suppress(OSError):
                if os.readlink(link) == ours and int(link.parts[2]) != os.getpid():
                    os.kill(int(link.parts[2]), signal.SIGKILL)
        self._holder.communicate()
        for process in self.processes:
            process.wait()


class Container(Host):
    """A Debian root booted by systemd-nspawn, with a private network."""

    def __init__(self, name, directory, root):
        self.name, self.directory, self.processes = name, directory / name, []
        self.directory.mkdir()
        self.env = {
            "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
            "LANG": "C.UTF-8",
            "DEBIAN_FRONTEND": "noninteractive",
        }
        boot = ["systemd-nspawn", "--boot", "--register=no", "--keep-unit", "--private-network"]
        boot += ["--console=pipe", "--link-journal=no", "--resolv-conf=off", f"--directory={root}"]
        self._nspawn = Process(boot, self.directory / "boot.log", self.env)
        self.pid = self._nspawn.wait_until(self._find_init)
        try:
            self._nspawn.wait_until(self._has_booted, 120)
        except BaseException:
            self.close()
            raise
        self.run("chmod 0666 /dev/net/tun")  # udev's work, elsewhere

    def _has_booted(self):
        return self.attempt("systemctl is-system-running").stdout.strip() in ("running", "degraded")

    def _find_init(self):
        for status in Path("/proc").glob("[0-9]*/status"):
            with contextlib.suppress(OSError):
                if re.search(
                    rf"^Name:\tsystemd\n.*^PPid:\t{self._nspawn.pid}$", status.read_text(), re.M | re.S
                ):
                    return int(status.parent.name)
        return None

    def command(self, command):
        return ["nsenter", f"--target={self.pid}", "--all", *split(command)]

    def close(self):
        self._nspawn.terminate()  # it shuts the container down
        try:
            self._nspawn.wait(30)
        except subprocess.TimeoutExpired:
            os.kill(self.pid, signal.SIGKILL)
            self._nspawn.wait()


class Lab:
    def __init__(self, directory):
        self.directory = directory
        self.hosts = []
        self._numbers = itertools.count()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for host in self.hosts:
            host.close()

    def host(self, name, root=None):
        self.hosts.append(Container(name, self.directory, root) if root else Host(name, self.directory))
        return self.hosts[-1]

    def wire(self, one, one_link, other, other_link=None):
        """Join two hosts with a veth pair, and return the name of the second end."""
        other_link = other_link or f"port{next(self._numbers)}"
        other.run(f"ip link add {other_link} up type veth peer name {one_link} netns {one.pid}")
        one.run(f"ip link set {one_link} up")
        return other_link
