"""The other issuers whose tokens the box accepts, and their keys."""

import contextlib
import logging
import math
import ssl
from ipaddress import ip_address
from urllib.parse import urlsplit

import msgspec
import trio

from beamd._backoff import delays
from beamd._errors import BeamError
from beamd._settings._schema import Tokens
from beamd._text import decode_text, printable, read_bytes
from beamd.passes._client import Client, published_keys
from beamd.tokens._own_keys import Authority, KeySet, OwnKeys
from beamd.wire import _voprf
from beamd.wire._base64 import decode_bytes
from beamd.wire._token_keys import MAX_KEYS, Published, voprf_point

_log = logging.getLogger(__name__)

REFRESH_SECONDS = 600
_LEAST_GAP = 10


def _scalar(text: str, where: object) -> bytes:
    if not _voprf.is_scalar(secret := decode_bytes(text, f"a key in {where}", 32)):
        raise BeamError(f"a key in {where} is not a secret key of P-256; copy it from its issuer again")
    return secret


def _keyring(text: str, where: object) -> list[Authority]:
    try:
        named = msgspec.json.decode(text, type=dict[str, str])
    except (ValueError, RecursionError):
        raise BeamError(f'{where} is not a keyring; write it as {{"KID": "KEY IN BASE64URL"}}') from None
    if len(named) > MAX_KEYS:
        raise BeamError(f"{where} has over {MAX_KEYS} keys; drop the retired")
    return [Authority.of(kid, _scalar(key, where)) for kid, key in named.items()]


class Trust:
    """What the settings say of other issuers. Making one reads files, and raises if any is bad."""

    def __init__(self, settings: Tokens) -> None:
        self.urls = settings.issuers
        self._secrets = _keyring(settings.keyring, "tokens.keyring") if settings.keyring else []
        if path := settings.key_file:
            text = decode_text(data := read_bytes(path, 1 << 20)).strip()
            if _voprf.is_scalar(data):
                self._secrets.append(Authority.of("", data))
            else:
                self._secrets += (
                    _keyring(text, path) if text[:1] == "{" else [Authority.of("", _scalar(text, path))]
                )
        try:
            self.tls = ssl.create_default_context(cafile=settings.ca_file) if settings.ca_file else None
        except OSError as error:
            raise BeamError(
                f"cannot read certificates from {settings.ca_file}: {error}; check tokens.ca_file"
            ) from None

    def key_set(self, published: Published) -> tuple[KeySet, list[str]]:
        """A secret serves the kid that it is named for, or published under, unless the two disagree."""
        pass_keys, faults = published.pass_keys()
        authorities = {each.info.kid: each for each in self._secrets if each.info.kid}
        for key in (published.voprf, *published.voprf_retiring):
            named = authorities.pop(key.kid, None)
            if match := next((each for each in self._secrets if each.public == voprf_point(key)), None):
                authorities[key.kid] = match
            elif named:
                faults.append(f"the secret for {key.kid!r} is not that of the key which it publishes")
        return KeySet(published.issuer_id, authorities, {each.public.id: each for each in pass_keys}), faults


def _is_exposed(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    with contextlib.suppress(ValueError):
        host = "localhost" if ip_address(host).is_loopback else host
    return urlsplit(url).scheme == "http" and host != "localhost"


class TrustedIssuers:
    """An issuer that cannot be reached keeps the keys that it last gave, until the box restarts."""

    def __init__(self, own: OwnKeys, trust: Trust) -> None:
        self.keys: dict[str, KeySet] = {}
        """By issuer_id. It is replaced and never changed, so a thread may read it."""
        self._own, self._trust = own, trust
        self._published: dict[str, Published] = {}
        self._failures: dict[str, str] = {}
        self._faults: list[str] = []
        self._wanted, self._sleep = trio.Event(), trio.CancelScope()

    @property
    def problems(self) -> list[str]:
        urls = self._trust.urls
        return [
            *(
                f"cannot fetch the keys of the issuer {url}: {self._failures[url]}"
                for url in urls
                if url in self._failures
            ),
            *(
                f"anyone on the way to {url} can forge its keys; use https"
                for url in urls
                if _is_exposed(url)
            ),
            *self._faults,
        ]

    def _gather(self) -> None:
        keys: dict[str, KeySet] = {}
        self._published, self._faults = (
            {url: self._published[url] for url in self._trust.urls if url in self._published},
            [],
        )
        for url, published in self._published.items():
            key_set, faults = self._trust.key_set(published)
            if key_set.issuer_id in (*keys, self._own.issuer_id):
                faults = ["its issuer_id is this box's or another issuer's"]
            else:
                keys[key_set.issuer_id] = key_set
            self._faults += [
                f"a key of the issuer {url} is not used: {printable(each)}" for each in faults[:3]
            ]
        self.keys = keys

    def configure(self, trust: Trust) -> None:
        self._trust = trust
        self._gather()
        self._sleep.cancel()

    def refresh_soon(self) -> None:
        """A token names a key that may be new."""
        self._wanted.set()

    async def _fetch(self, url: str) -> None:
        client, told = Client(url, ssl_context=self._trust.tls), self.problems
        try:
            self._published[url] = await trio.to_thread.run_sync(
                published_keys, client, abandon_on_cancel=True
            )
            self._failures.pop(url, None)
        except BeamError as error:
            self._failures[url] = str(error)
        self._gather()
        for problem in set(self.problems) - set(told):
            _log.warning("%s", problem)

    async def run(self) -> None:
        waits = delays(REFRESH_SECONDS / 10, 1)
        while True:
            with trio.CancelScope() as self._sleep:
                self._wanted = trio.Event()
                async with trio.open_nursery() as nursery:
                    for url in self._trust.urls:
                        nursery.start_soon(self._fetch, url)
                if self._failures.keys() & self._trust.urls:
                    await trio.sleep(next(waits))
                    continue
                waits = delays(REFRESH_SECONDS / 10, 1)
                await trio.sleep(_LEAST_GAP)
                with trio.move_on_after(REFRESH_SECONDS if self._trust.urls else math.inf):
                    await self._wanted.wait()
