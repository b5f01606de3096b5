"""Freebird's admin routes for signing in, for the service's state, and for its keys."""

import contextlib
import time

from prometheus_client import CollectorRegistry, Gauge
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from quart import Response

from beamd._errors import RefusedError
from beamd._times import parse_time
from beamd.coordinator._user_admin import registered_owner
from beamd.identity._audit import ADMIN
from beamd.identity._freebird_views import read_totals
from beamd.identity._keyring import TOKEN_PURPOSES, VOPRF, Keyring
from beamd.tokens._issuers import REFRESH_SECONDS
from beamd.web._api import Api
from beamd.web._bodies import json_response
from beamd.web._cookies import with_admin_cookie
from beamd.web._guard import Caller, Credential
from beamd.wire import _freebird_admin as messages
from beamd.wire._freebird import EPOCH_SECONDS

_SOON = 7 * 86400
_STORE = "sqlite"


async def _key_rows(keyring: Keyring) -> messages.KeyRows:
    await keyring.ensure()
    active, *old = keys = keyring.usable(VOPRF)
    rows = [messages.KeyRow(active.id, "active", active.public_key or "")]
    for key, successor in zip(old, keys, strict=False):
        times = int(parse_time(successor.created_at)), int(parse_time(key.retires_at or ""))
        rows.append(messages.KeyRow(key.id, "deprecated", key.public_key or "", *times))
    ends = [row.expires_at for row in rows if row.expires_at]
    soon = sum(each < time.time() + _SOON for each in ends)
    return messages.KeyRows(rows, messages.KeyTotals(len(rows), 1, len(old), soon, min(ends, default=None)))


def _declare_sessions(api: Api) -> None:
    services = api.services

    @api.route("POST", "/admin/login", Credential.NONE, answer=messages.Acknowledged)
    async def console_login(caller: Caller, body: messages.AdminLogin) -> Response:
        """Exchange the admin key for a cookie, which lasts a day."""
        caller.admit_console_key(body.api_key)
        services.sightings.note(time.time(), "login", ADMIN, ADMIN, f"from {caller.address}")
        return with_admin_cookie(services, json_response(messages.Acknowledged()), signed_in=True)

    @api.route("POST", "/admin/logout", Credential.NONE, answer=messages.Acknowledged)
    async def console_logout(caller: Caller) -> Response:
        """Revoke the cookie, and clear it."""
        with contextlib.suppress(RefusedError):
            await caller.admit_cookie()
            await services.sessions.end(caller.session)
        return with_admin_cookie(services, json_response(messages.Acknowledged()), signed_in=False)


def _declare_state(api: Api) -> None:
    services, office = api.services, api.services.tokens

    @api.route("GET", "/admin/health", Credential.CONSOLE)
    async def admin_health(caller: Caller) -> messages.AdminHealth:
        """The issuer's fields, and the verifier's."""
        issuers = 1 + len(office.issuers.keys)
        return messages.AdminHealth("issuer", "ok", int(services.uptime), "operational", _STORE, issuers)

    @api.route("GET", "/admin/stats", Credential.CONSOLE)
    async def admin_stats(caller: Caller) -> messages.AdminStats:
        """Counts of users and invitations. `user_count` leaves out the box's owner."""
        now = int(time.time())
        totals, owner = await services.store.read(lambda db: (read_totals(db, now), registered_owner(db)))
        epoch, issuers = now // EPOCH_SECONDS, 1 + len(office.issuers.keys)
        return messages.AdminStats(
            totals, now, owner, totals.total_users - 1, epoch, (epoch - 2, epoch), issuers, _STORE
        )

    @api.route("GET", "/admin/config", Credential.CONSOLE)
    async def admin_config(caller: Caller) -> messages.AdminConfig:
        """The settings that concern tokens, without their secrets."""
        settings, scope = services.reconciler.settings, office.keys.scope
        return messages.AdminConfig(
            issuer_id=office.keys.issuer_id,
            sybil=office.gate.summary,
            epoch_duration="1d",
            epoch_duration_secs=EPOCH_SECONDS,
            epoch_duration_sec=EPOCH_SECONDS,
            epoch_retention=2,
            require_tls=not settings.server.plain_listen,
            behind_proxy=bool(settings.server.trusted_proxies),
            webauthn_enabled=True,
            verifier_id=scope.verifier_id,
            audience=scope.audience,
            refresh_interval_min=REFRESH_SECONDS // 60,
            store_backend=_STORE,
            issuer_urls=list(settings.tokens.issuers),
        )

    @api.route("GET", "/admin/metrics", Credential.CONSOLE, answer=str)
    async def admin_metrics(caller: Caller) -> Response:
        """Freebird's metrics, in Prometheus's text format. /metrics has the box's own."""
        totals = await services.store.read(lambda db: read_totals(db, time.time()))
        keys, registry = (await _key_rows(services.keyring)).stats, CollectorRegistry()
        for name, about, value in (
            ("users_total", "Members.", totals.total_users),
            ("users_banned", "Members who are banned.", totals.banned_users),
            ("invitations_total", "Invites on record.", totals.total_invitations),
            ("invitations_redeemed", "Invites with no use left.", totals.redeemed_invitations),
            ("invitations_pending", "Invites that are open.", totals.pending_invitations),
            ("keys_total", "V4 keys.", keys.total_keys),
            ("keys_active", "V4 keys that issue.", keys.active_keys),
            ("keys_deprecated", "V4 keys that only verify.", keys.deprecated_keys),
            ("keys_expiring_soon", "V4 keys that retire within a week.", keys.expiring_soon),
        ):
            Gauge(f"freebird_{name}", about, registry=registry).set(value)
        info = Gauge("freebird_info", "The Sybil gate.", ["sybil_mode"], registry=registry)
        info.labels(office.gate.summary.mode).set(1)
        return Response(generate_latest(registry), content_type=CONTENT_TYPE_PLAIN_0_0_4)

    @api.route("POST", "/admin/save", Credential.CONSOLE)
    async def admin_save(caller: Caller) -> messages.Saved:
        """Every change is on disk already. This saves the routine audit entries that wait."""
        await services.sightings.save()
        return messages.Saved("every change is on disk")


def _declare_keys(api: Api) -> None:
    services, keyring = api.services, api.services.keyring

    @api.route("GET", "/admin/keys", Credential.CONSOLE)
    async def list_token_keys(caller: Caller) -> messages.KeyRows:
        """The V4 keys."""
        return await _key_rows(keyring)

    @api.route("POST", "/admin/keys/rotate", Credential.CONSOLE)
    async def rotate_token_key(caller: Caller, body: messages.Rotation) -> messages.KeyRotated:
        """Make a new V4 key. The old one's tokens are accepted for the grace period."""
        await keyring.ensure()
        old = keyring.active(VOPRF).id
        await keyring.rotate(VOPRF, body.grace_period_secs, body.new_kid)
        services.upkeep_soon()
        return messages.KeyRotated(
            old, body.new_kid, body.grace_period_secs, int(time.time()) + body.grace_period_secs
        )

    @api.route("POST", "/admin/keys/cleanup", Credential.CONSOLE)
    async def clean_up_keys(caller: Caller) -> messages.KeysCleaned:
        """Delete the keys whose grace has ended, which the box also does by itself."""
        removed = [key.id for key in await keyring.maintain() if key.purpose in TOKEN_PURPOSES]
        services.upkeep_soon()
        return messages.KeysCleaned(len(removed), removed)

    @api.route("DELETE", "/admin/keys/{kid}", Credential.CONSOLE)
    async def remove_token_key(caller: Caller, kid: str) -> messages.KeyRemoved:
        """Delete an old V4 or V5 key now, and with it void its tokens."""
        await keyring.retire(kid, TOKEN_PURPOSES)
        services.upkeep_soon()
        return messages.KeyRemoved(kid, "the key is deleted, and its tokens are void")


def declare(api: Api) -> None:
    _declare_sessions(api)
    _declare_state(api)
    _declare_keys(api)
