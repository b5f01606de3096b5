"""Who is calling, and whether they may: addresses, rate limits and credentials, for every route."""

import enum
import time
from collections.abc import Hashable

import trio
from quart.wrappers.base import BaseRequestWebsocket

from beamd._errors import RefusedError
from beamd.coordinator._cohorts._model import Registration
from beamd.coordinator._services import Services
from beamd.identity._identities import Identity, refuse_if_gated
from beamd.identity._limits import Budget, client_address
from beamd.identity._sessions import COOKIE_SCOPE, Session
from beamd.relay._sbrp_tokens import Grant
from beamd.web._cookies import ADMIN_COOKIE, refuse_other_sites
from beamd.wire._addresses import is_within, plain_address
from beamd.wire._sbrp_api import TUNNEL, daemon_id_of


class Credential(enum.Enum):
    NONE = "None"
    SESSION = "Any session token"
    SIGNATURE = "The body's own signature"
    SYBIL = "An invitation, a proof or a session token, as the gate asks"
    SESSION_OR_ADMIN = "Any session token, or the admin key"
    DEVICE = "A device's session token"
    UNGATED = "The session token of a device that is not gated"
    RELAY = "The session token of a relay, a forwarder or an exit"
    ADMISSION = "An exit pass, an invite or a device's session token, and the body's own signature"
    PEER = "The token from /api/v1/register"
    DAEMON = "An SBRP daemon's API key, or a device's session token"
    RELAY_TOKEN = "An SBRP relay token, as a bearer token or in `?token=`"  # noqa: S105 - a description
    ADMIN = "An admin session token, or the admin key"
    ADMIN_KEY = "The admin key"
    CONSOLE = "The admin key, or the cookie from /admin/login"
    METRICS = "The metrics token, or the admin key"


class Caller:
    """One request's sender. `admit` raises unless it has the credential."""

    def __init__(self, services: Services, request: BaseRequestWebsocket) -> None:
        settings, self._headers = services.reconciler.settings, request.headers
        assert request.scope["client"]
        self.address = client_address(
            plain_address(request.scope["client"][0]),  # not remote_addr, which a header can set
            request.headers.getlist("X-Forwarded-For"),
            settings.server.trusted_proxies,
        )
        self._services, self.is_exempt = services, is_within(self.address, settings.limits.exempt)
        self._session: Session | None = None
        self._peer: Registration | None = None
        self._request = request
        self.answer_headers: dict[str, str] = {}
        self.daemon_id, self.grant = "", Grant("", "")
        """What the two credentials of SBRP prove."""

    @property
    def session(self) -> Session:
        assert self._session
        return self._session

    @property
    def peer(self) -> Registration:
        assert self._peer
        return self._peer

    @property
    def identity(self) -> Identity:
        assert self.session.identity
        return self.session.identity

    @property
    def device_id(self) -> int:
        assert self.identity.device_id
        return self.identity.device_id

    @property
    def is_outsider(self) -> bool:
        """Whether it has a session, and is neither a device nor the admin."""
        identity = self._session and self._session.identity
        return bool(identity and not identity.device_id)

    def spend(self, budget: Budget, spender: Hashable) -> None:
        if not self.is_exempt:
            self._services.limits.spend(budget, spender, trio.current_time())

    def spend_change(self) -> None:
        """For a call that writes to disk, or sends a whole map."""
        self.spend(Budget.CHANGES, self.session.claims.sub)

    @property
    def _bearer(self) -> str:
        scheme, _, token = self._headers.get("Authorization", "").partition(" ")
        return token.strip() if scheme.lower() == "bearer" else ""

    @property
    def _offers_session(self) -> bool:
        return self._bearer.startswith("v4.local.") and "X-Admin-Key" not in self._headers

    async def _admit_session(self) -> None:
        if not self._bearer:
            raise RefusedError(
                "there is no session token; send `Authorization: Bearer TOKEN`", "unauthorized"
            )
        self._session = await self._services.sessions.check(self._bearer)
        if COOKIE_SCOPE in self._session.claims.scope:
            raise RefusedError("that is a cookie's value; get a token from /v1/admin/login", "invalid_token")
        self.spend(Budget.CALLS, self._session.claims.sub)

    async def identity_if_any(self) -> Identity | None:
        """For a route that needs a session only sometimes. A token that is bad raises."""
        if not self._bearer:
            return None
        await self._admit_session()
        return self.session.identity

    async def admit_cookie(self, *, from_any_site: bool = False) -> None:
        if not from_any_site:
            refuse_other_sites(self._request)
        self._session = await self._services.sessions.check(self._request.cookies.get(ADMIN_COOKIE, ""))
        if COOKIE_SCOPE not in self._session.claims.scope:
            raise RefusedError("the cookie is not the admin's; sign in at /admin/login", "unauthorized")

    def admit_console_key(self, offered: str) -> None:
        lockout, now = self._services.lockout, trio.current_time()
        if not self.is_exempt:
            lockout.check(self.address, now)
        try:
            self._admit_key(offered)
        except RefusedError as error:
            if offered and error.code == "unauthorized" and not self.is_exempt:
                lockout.note_failure(self.address, now)
            raise

    def _admit_key(self, offered: str | None = None, *, or_metrics_token: bool = False) -> None:
        services = self._services
        offered = self._headers.get("X-Admin-Key", self._bearer) if offered is None else offered
        if or_metrics_token and services.credentials.is_metrics_token(self._bearer):
            return
        if not self.is_exempt:  # first, or a locked-out guesser would still learn of a right guess
            services.limits.check(Budget.WRONG_KEYS, self.address, trio.current_time())
        if services.credentials.is_admin_key(offered):
            return
        if offered:
            self.spend(Budget.WRONG_KEYS, self.address)
            services.sightings.note(time.time(), "wrong_admin_key", str(self.address), "admin")
        other = "the metrics token as a bearer token, or " if or_metrics_token else ""
        raise RefusedError(
            f"the key is missing or wrong; send {other}the admin key in X-Admin-Key", "unauthorized"
        )

    async def admit(self, credential: Credential) -> None:
        match credential:
            case Credential.SESSION:
                await self._admit_session()
            case Credential.SESSION_OR_ADMIN if self._offers_session:
                await self._admit_session()
            case Credential.DEVICE:
                await self._admit_session()
                if not (self.session.identity and self.session.identity.device_id):
                    raise RefusedError(
                        "only a member's device may do this; register with an invite", "forbidden"
                    )
            case Credential.UNGATED:
                await self.admit(Credential.DEVICE)
                refuse_if_gated(self.identity)
            case Credential.RELAY:
                await self._admit_session()
                if not (self.session.identity and self.session.identity.role):
                    raise RefusedError("only a relay may do this; register as one", "forbidden")
            case Credential.DAEMON if self._bearer.startswith("v4.local."):
                await self.admit(Credential.DEVICE)
                self.daemon_id = daemon_id_of(self.identity.device_name or "", TUNNEL)
            case Credential.DAEMON:
                self.daemon_id = self._services.relaying.switchboard.listeners.with_key(self._bearer)
                self.spend(Budget.CALLS, self.daemon_id)
            case Credential.RELAY_TOKEN:
                token = (
                    self._request.args.get("token") or self._bearer or self._headers.get("Authorization", "")
                )
                self.grant = self._services.relaying.switchboard.check(token.strip())
            case Credential.ADMIN if self._offers_session:
                await self._admit_session()
                if "admin" not in self.session.claims.scope:
                    raise RefusedError("this needs admin scope; get it from /v1/admin/login", "forbidden")
            case Credential.ADMIN | Credential.ADMIN_KEY | Credential.SESSION_OR_ADMIN:
                self._admit_key()
            case Credential.CONSOLE if (
                ADMIN_COOKIE in self._request.cookies and "X-Admin-Key" not in self._headers
            ):
                await self.admit_cookie()
            case Credential.CONSOLE:
                self.admit_console_key(self._headers.get("X-Admin-Key", self._bearer))
            case Credential.METRICS:
                self._admit_key(or_metrics_token=True)
            case Credential.PEER:
                self._peer = self._services.cohorts.registry.check(self._bearer)
            case Credential.NONE | Credential.SIGNATURE | Credential.SYBIL | Credential.ADMISSION:
                pass
