"""What a member's device may ask: its map of the network, its own settings, and invites."""

import contextlib
import functools

import msgspec
import trio
from quart import websocket

from beamd._errors import RefusedError
from beamd.coordinator._feeds import Feed, Feeds
from beamd.coordinator._maps import EncodedUpdate
from beamd.identity._devices import Device
from beamd.web._api import SOCKET, Api
from beamd.web._bare_socket import POLICY_VIOLATION, UNWANTED, can_be_bared, push_barely
from beamd.web._guard import Caller, Credential
from beamd.web._sockets import kept_socket
from beamd.wire._network import (
    EVENTS_PATH,
    NETWORK_PATH,
    PATHS_PATH,
    Greeting,
    InviteReport,
    IssuedInvite,
    MemberInvite,
    MemberInvites,
    Paths,
    Update,
    Wishes,
)
from beamd.wire._wavry import Done


async def _converse(feeds: Feeds, feed: Feed, cleanup: contextlib.ExitStack) -> None:
    if can_be_bared():
        await push_barely(functools.partial(feeds.push, feed), feed.wait_until_ended, cleanup)
    async with kept_socket(scope := trio.CancelScope()) as nursery:
        nursery.start_soon(feeds.push, feed, websocket.send)
        await feed.wait_until_ended()
        scope.cancel()
    # With no reason, it sent something, and the socket carries nothing towards the box.
    await websocket.close(POLICY_VIOLATION, feed.reason or UNWANTED)


def declare(api: Api) -> None:
    services, reconciler, relaying = api.services, api.services.reconciler, api.services.relaying

    async def device_of(caller: Caller) -> Device:
        """One that is quarantined still has its place, and hears of its return."""

        def find() -> Device | None:
            device = reconciler.devices.get(caller.device_id)
            return device if device and device.public_key and not device.banned else None

        if not find():
            await reconciler.settle()  # it may have joined, or been unbanned, a moment ago
        if not (device := find()):
            raise RefusedError("this device has no tunnel; register one with a wireguard_key", "forbidden")
        return device

    @api.route("GET", NETWORK_PATH, Credential.DEVICE, answer=Update)
    async def network(caller: Caller) -> EncodedUpdate:
        """The device's place in the network, and the peers that the policy lets it know."""
        caller.spend_change()
        return reconciler.maps.whole(await device_of(caller))

    @api.route(SOCKET, EVENTS_PATH, Credential.DEVICE, 101, answer=Update)
    async def events(caller: Caller) -> None:
        """A WebSocket: the same, and then each change to it, as text messages with no envelope.

        It closes with code 1008 and an error code as its reason when its session ends.
        """
        caller.spend_change()
        with contextlib.ExitStack() as cleanup:
            feed = cleanup.enter_context(
                reconciler.feeds.opened((await device_of(caller)).id, caller.session)
            )
            await services.sessions.confirm(caller.session)  # a logout just before would have missed it
            for meeting in relaying.matchmaker.of(feed.device_id):
                feed.offer(relaying.matchmaker.offer(meeting, feed.device_id))
            await _converse(reconciler.feeds, feed, cleanup)

    @api.route("PUT", "/v1/device", Credential.DEVICE)
    async def set_wishes(caller: Caller, body: Greeting) -> Wishes:
        """Say whether the device uses a full tunnel and finds its own paths, and which subnets it offers."""
        caller.spend_change()
        await relaying.switchboard.listeners.take_tunnel_key(caller.identity, body.sbrp_key)
        return await services.routes.take_wishes(caller.identity, body)

    @api.route("PUT", PATHS_PATH, Credential.DEVICE)
    async def report_paths(caller: Caller, body: Paths) -> Done:
        """Say how the device reaches other machines. It shows in the console while its socket is open."""
        named = ((reconciler.device_named(name), path) for name, path in body.paths.items())
        reconciler.feeds.note_paths(caller.device_id, {peer.id: path for peer, path in named if peer})
        return Done()

    @api.route("DELETE", "/v1/device", Credential.DEVICE)
    async def leave(caller: Caller) -> Done:
        """Remove the calling device from the network."""
        await services.devices.leave(caller.identity)
        return Done()

    @api.route("POST", "/v1/invites", Credential.UNGATED, 201)
    async def create_invite(caller: Caller, body: MemberInvite) -> IssuedInvite:
        """Make an invite from the member's allowance."""
        caller.spend_change()
        return msgspec.structs.replace(await services.invites.create_for(caller.identity, body), warnings=[])

    @api.route("GET", "/v1/invites", Credential.UNGATED)
    async def list_invites(caller: Caller) -> MemberInvites:
        """The member's allowance, and the invites that their devices made."""
        return await services.invites.list_for(caller.identity.member_id or 0)

    @api.route("DELETE", "/v1/invites/{invite_id}", Credential.UNGATED)
    async def revoke_invite(caller: Caller, invite_id: str) -> InviteReport:
        """Revoke one of those. Its unspent uses return to the allowance."""
        caller.spend_change()
        return await services.invites.revoke(invite_id, caller.identity)
