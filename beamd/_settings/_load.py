"""Reads the settings file, then lets the environment override it."""

import difflib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from operator import attrgetter
from pathlib import Path
from typing import get_type_hints

import msgspec

from beamd._errors import BeamError
from beamd._settings._schema import LEAST_FLOOR, NEED_RESTART, Settings
from beamd._text import decode_text, parse_toml, read_bytes

DEFAULT_PATH = Path("/etc/beamd/beamd.toml")
MAX_SIZE = 1 << 20

_READERS: dict[str, Callable[[object], object]] = {
    f"{section}.{key}": hint.__metadata__[0]
    for section, kind in get_type_hints(Settings).items()
    for key, hint in get_type_hints(kind, include_extras=True).items()
}
# Later entries win, so our own names override the specs'.
_VARIABLES = {
    "ADMIN_API_KEY": "server.admin_key",
    "EPOCH_SECONDS": "epoch.seconds",
    "ISSUER_URL": "tokens.issuers",
    "VERIFIER_SK_PATH": "tokens.key_file",
    "VERIFIER_KEYRING_B64": "tokens.keyring",
    "THRESHOLD": "epoch.threshold",
    "MAX_BENCHMARK_AGE": "epoch.max_benchmark_age",
} | {f"BEAMD_{name.replace('.', '_').upper()}": name for name in _READERS}
_OTHER_VARIABLES = ("BEAMD_CONFIG", "BEAMD_STATE_DIR")


def state_directory() -> Path:
    return Path(os.environ.get("BEAMD_STATE_DIR") or "/var/lib/beamd").absolute()


def _unknown(where: str, name: str, known: Iterable[str]) -> BeamError:
    names = list(known)
    same_key = [each for each in names if each.endswith("." + name.rpartition(".")[2])]
    guesses = same_key or difflib.get_close_matches(name, names, 1, 0.8)
    remedy = f"did you mean {guesses[0]}?" if guesses else "remove it, or see beamd.toml(5) for the names"
    return BeamError(f"{where}: unknown setting {name!r}; {remedy}")


def _line_of(text: str, name: str) -> str:
    """tomllib keeps no positions, so look for the key after its section's first mention."""
    position = 0
    for part in name.split("."):
        if not (found := re.compile(rf"^[^#\n]*?\b{re.escape(part)}\b", re.M).search(text, position)):
            return ""
        position = found.start()
    return f", line {len(text[: position + 1].splitlines())}"


def _from_file(path: Path, data: bytes) -> Iterator[tuple[str, str, object]]:
    text = decode_text(data)
    document = parse_toml(text, path)
    sections = {name.partition(".")[0] for name in _READERS}
    for section, table in document.items():
        if isinstance(table, dict) and (table or section in sections):
            entries = {f"{section}.{key}": value for key, value in table.items()}
        else:
            entries = {section: table}
        for name, value in entries.items():
            where = f"{path}{_line_of(text, name)}"
            if name not in _READERS:
                raise _unknown(where, name, _READERS)
            yield where, name, value


def _from_environment(environment: Mapping[str, str]) -> Iterator[tuple[str, str, object]]:
    for variable in environment:
        if variable.startswith("BEAMD_") and variable not in (*_VARIABLES, *_OTHER_VARIABLES):
            raise _unknown("the environment", variable, (*_VARIABLES, *_OTHER_VARIABLES))
    for variable, name in _VARIABLES.items():
        if variable in environment:
            yield variable, name, environment[variable]


def _with(settings: Settings, name: str, value: object) -> Settings:
    section, key = name.split(".")
    changed = msgspec.structs.replace(getattr(settings, section), **{key: value})
    return msgspec.structs.replace(settings, **{section: changed})


def _contradictions(settings: Settings) -> Iterator[tuple[str, str]]:
    tls, host = settings.tls, settings.server.public_host
    if settings.cohort.floor < LEAST_FLOOR and settings.server.mode == "production":
        remedy = f'give at least {LEAST_FLOOR}, or set server.mode to "development" to try things out'
        yield "cohort.floor", f"a crowd of {settings.cohort.floor} hides nobody; {remedy}"
    if tls.key and not tls.certificate:
        yield "tls.key", "a key needs its certificate; set tls.certificate too"
    if tls.acme and tls.certificate:
        yield "tls.acme", "tls.certificate is set too; choose one of the two"
    if tls.acme and (not host or ":" in host or host.replace(".", "").isdigit()):
        yield "tls.acme", "a certificate is for a domain name; set server.public_host to the box's"


def parse_settings(path: Path, data: bytes, environment: Mapping[str, str]) -> Settings:
    settings, sources = Settings(), {}
    for where, name, value in (*_from_file(path, data), *_from_environment(environment)):
        try:
            settings, sources[name] = _with(settings, name, _READERS[name](value)), where
        except ValueError as error:
            raise BeamError(f"{where}: {name}: {error}") from None
    for name, fault in _contradictions(settings):
        raise BeamError(f"{sources[name]}: {name}: {fault}")
    return settings


def read_settings_file(path: Path | None) -> bytes:
    """A file that was asked for must exist; the default one need not."""
    if path is None and not os.path.lexists(DEFAULT_PATH):
        return b""
    return read_bytes(path or DEFAULT_PATH, MAX_SIZE)


def policy_path(settings_path: Path | None) -> Path:
    return (settings_path or DEFAULT_PATH).with_name("policy.toml")


def load_settings(path: Path | None) -> Settings:
    return parse_settings(path or DEFAULT_PATH, read_settings_file(path), os.environ)


def reloadable_part(running: Settings, wanted: Settings) -> tuple[Settings, list[str]]:
    """`wanted` as far as a running daemon can follow it, and the names that wait for a restart."""
    waiting = [name for name in NEED_RESTART if attrgetter(name)(running) != attrgetter(name)(wanted)]
    for name in waiting:
        wanted = _with(wanted, name, attrgetter(name)(running))
    return wanted, waiting
