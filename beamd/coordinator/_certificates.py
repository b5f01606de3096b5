"""Which certificate the box serves: the operator's, one from ACME, or its own. A failure keeps the last."""

import contextlib
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path

import trio
from cryptography.hazmat.primitives import hashes

from beamd._backoff import delays
from beamd._errors import BeamError
from beamd._files import write_file
from beamd._settings._schema import Settings
from beamd._text import read_bytes
from beamd._times import format_time
from beamd.coordinator._acme import order_certificate
from beamd.identity._certificate import Tls, parse_tls
from beamd.identity._secrets import Secrets
from beamd.wire._reports import CertificateReport

_log = logging.getLogger(__name__)

OWN, FILE, ACME = "self-signed", "file", "acme"
_WORDS = {
    OWN: "the self-signed certificate",
    FILE: "the certificate in tls.certificate",
    ACME: "a certificate from ACME",
}
_ACME_FILE = "acme.pem"
_MAX_SIZE = 1 << 20
_LOOK_SECONDS, _LONGEST_SLEEP = 3, 3600
_FIRST_RETRY, _LONGEST_RETRY = 600, 6 * 3600  # Let's Encrypt allows five failures an hour


def _renewal_time(tls: Tls) -> float:
    begins, ends = tls.leaf.not_valid_before_utc.timestamp(), tls.leaf.not_valid_after_utc.timestamp()
    return ends - (ends - begins) / 3


class Certificates:
    def __init__(self, own: Tls, files: Secrets, settings: Callable[[], Settings]) -> None:
        self.current, self.source = own, OWN
        self.problem: str | None = None
        self._own, self._files, self._settings = own, files, settings
        self._read_from: object = None
        self._authority = ""
        """The ACME directory that `current` came from."""
        self._ordering: object = None
        self._unsaved = b""
        self._attempt, self._loading = trio.CancelScope(), trio.Lock()

    @property
    def is_trusted(self) -> bool:
        """Whether browsers are expected to accept what they are shown, here or by a proxy."""
        return self.source != OWN or self._settings().server.public_certificate

    def report(self) -> CertificateReport:
        leaf, host = self.current.leaf, self._settings().server.public_host
        ends = format_time(leaf.not_valid_after_utc.timestamp())
        return CertificateReport(
            self.source,
            self.current.names[:16],
            ends,
            leaf.fingerprint(hashes.SHA256()).hex(),
            not host or self.current.covers(host),
            self.problem,
        )

    def _serve(self, tls: Tls, source: str) -> None:
        if tls.leaf != self.current.leaf:
            _log.info(
                "serving %s, good until %s",
                _WORDS[source],
                format_time(tls.leaf.not_valid_after_utc.timestamp()),
            )
        self.current, self.source, self.problem = tls, source, None

    def _fail(self, what: str, error: BeamError) -> None:
        if (
            problem
            := f"{what}, so the {'self-signed' if self.source == OWN else 'last'} certificate stays: {error}"
        ) != self.problem:
            _log.warning("%s", problem)
        self.problem = problem

    def _load_files(self, paths: tuple[Path, Path]) -> Tls | None:
        """Blocks. None if they are as they were."""
        was, self._read_from = self._read_from, None
        chain, key = (read_bytes(each, _MAX_SIZE) for each in paths)
        loaded = None if (chain, key) == was else parse_tls(chain, key, *paths)
        self._read_from = chain, key
        return loaded

    def _load_stored(self) -> tuple[Tls, str] | None:
        """Blocks. One that cannot be read is ordered again."""
        with contextlib.suppress(BeamError):
            pem = read_bytes(self._files.directory / _ACME_FILE, _MAX_SIZE)
            return parse_tls(pem, pem, _ACME_FILE, _ACME_FILE), pem.partition(b"\n")[0].decode(
                errors="replace"
            )
        return None

    async def _load(self) -> None:
        async with self._loading:
            if (tls := self._settings().tls).certificate:
                try:
                    paths = tls.certificate, tls.key or tls.certificate
                    if loaded := await trio.to_thread.run_sync(self._load_files, paths):
                        self._serve(loaded, FILE)
                except BeamError as error:
                    self._fail("tls.certificate cannot be used", error)
                return
            self._read_from = None
            if not tls.acme:
                self._serve(self._own, OWN)
            elif self.source != ACME and (stored := await trio.to_thread.run_sync(self._load_stored)):
                is_usable = stored[0].leaf.not_valid_after_utc.timestamp() > time.time() and stored[0].covers(
                    self._settings().server.public_host or ""
                )
                if is_usable or self.source == OWN:
                    self._serve(stored[0], ACME)
                    self._authority = stored[1]

    async def follow_settings(self) -> None:
        """Call at start, and after a reload, which also has a failed order tried again."""
        await self._load()
        settings = self._settings()
        if self._ordering != (settings.tls, settings.server.public_host):  # orders count against a quota
            self._attempt.cancel()

    async def _renew(self, settings: Settings, host: str) -> None:
        self._ordering = settings.tls, host
        try:
            ordered = await order_certificate(settings.tls, host, self._files)
        finally:
            self._ordering = None
        pem = f"{settings.tls.acme_directory}\n{ordered}".encode()
        issued = parse_tls(pem, pem, "the authority's answer", "the order")
        if not issued.covers(host):
            raise BeamError(f"the authority's certificate is not for {host}; check tls.acme_directory")
        self._serve(issued, ACME)
        self._authority = settings.tls.acme_directory
        self._unsaved = pem
        if _renewal_time(issued) <= time.time():
            raise BeamError("the new certificate is already due for renewal; set the box's clock right")

    async def _keep_issued(self, settings: Settings, host: str) -> None:
        waits = delays(_LONGEST_RETRY, _FIRST_RETRY)
        while True:
            fits = (self.source, self._authority) == (
                ACME,
                settings.tls.acme_directory,
            ) and self.current.covers(host)
            try:
                if fits and (left := _renewal_time(self.current) - time.time()) > 0:
                    if self._unsaved:
                        await trio.to_thread.run_sync(
                            write_file, self._files.directory / _ACME_FILE, self._unsaved
                        )
                        self._unsaved = b""
                    self.problem, waits = None, delays(_LONGEST_RETRY, _FIRST_RETRY)
                    await trio.sleep(min(left, _LONGEST_SLEEP))
                else:
                    await self._renew(settings, host)
            except BeamError as error:
                self._fail("ACME has failed", error)
                await trio.sleep(next(waits))

    async def run(self) -> None:
        while True:
            with trio.CancelScope() as self._attempt:
                if (settings := self._settings()).tls.acme:
                    await self._keep_issued(settings, settings.server.public_host or "")
                await trio.sleep(_LOOK_SECONDS if settings.tls.certificate else math.inf)
                await self._load()
