"""Running a program with a wrong wall clock."""

import atexit
import functools
import glob
import subprocess
import tempfile
import time

# libfaketime shifts the deadline of a monotonic sleep even when told not to, and `time.sleep` then fails.
TRUE_SLEEP = """
#include <errno.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>
int clock_nanosleep(clockid_t clock, int flags, const struct timespec *until, struct timespec *left)
{
    return syscall(SYS_clock_nanosleep, clock, flags, until, left) ? errno : 0;
}
"""


@functools.cache
def preloaded():
    directory = tempfile.TemporaryDirectory()
    atexit.register(directory.cleanup)
    ours = f"{directory.name}/sleep.so"
    subprocess.run(
        ["gcc", "-shared", "-fPIC", "-xc", "-", "-o", ours], input=TRUE_SLEEP, text=True, check=True
    )
    [faketime] = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
    return f"{ours} {faketime}"


def shifted(by):
    """The environment for a clock that is off by, say, "+2d"."""
    return {
        "LD_PRELOAD": preloaded(),
        "FAKETIME": by,
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        "NO_FAKE_STAT": "1",
    }


class Steppable:
    """The wall clock of a program that is started with `env`."""

    def __init__(self, host):
        self._file = host.directory / "clock"
        self.env = shifted("") | {"FAKETIME_TIMESTAMP_FILE": str(self._file), "FAKETIME_NO_CACHE": "1"}
        del self.env["FAKETIME"]
        self.set(0)

    def set(self, days):
        self._days = days
        self._file.with_suffix(".new").write_text(f"{days:+}d\n")
        self._file.with_suffix(".new").replace(self._file)

    def now(self):
        return time.time() + self._days * 86400
