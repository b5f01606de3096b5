"""Makes peers, routes, firewall, DNS and devices' maps match the database and the settings."""

import logging
import math
import time
from collections.abc import Callable, Collection

import msgspec
import trio
from sqlite_utils import Database

from beamd._errors import BeamError
from beamd._settings._schema import Settings
from beamd.coordinator._access import Access
from beamd.coordinator._box import Box, read_box
from beamd.coordinator._epoch import Epoch
from beamd.coordinator._feeds import Feeds
from beamd.coordinator._firewall import TABLE, render_rules
from beamd.coordinator._maps import Maps
from beamd.coordinator._policy_file import Policy
from beamd.coordinator._tunnels import Tunnels
from beamd.host._changes import watch_host
from beamd.host._forwarding import Forwarding
from beamd.host._links import match_link
from beamd.host._nftables import Table
from beamd.identity._devices import BOX_NAME, Device, read_devices
from beamd.identity._secrets import Secrets
from beamd.naming._resolver import Resolver
from beamd.store._database import Store
from beamd.wire._nft_text import render_guard
from beamd.wireguard._interface import Interface

_log = logging.getLogger(__name__)

_RETRY_SECONDS = 3
_DEVICES_PER_TURN = 250


def listen(interface: Interface, port: int) -> None:
    try:
        interface.listen(port)
    except OSError as error:
        raise BeamError(
            f"cannot listen on UDP port {port}: {error.strerror}; "
            "stop the program that has it, or set wireguard.port"
        ) from None


class Reconciler:
    """Others say what may have changed. One task then does the work, whatever becomes of them."""

    def __init__(
        self, settings: Settings, policy: Policy, store: Store, files: Secrets, interface: Interface, box: Box
    ) -> None:
        self.settings, self.policy, self.box = settings, policy, box
        self.devices: dict[int, Device] = {}
        self.access = Access(policy, box, (), ())
        self.maps = Maps(self.access, box, settings)
        self.epoch = Epoch(0, settings.epoch, {}, time.time())
        self.feeds = Feeds(self.maps, self.devices, lambda: self.epoch)
        self.tunnels = Tunnels(interface)
        self.resolver = Resolver()
        self.problem: str | None = None
        """Why the last pass failed."""
        self.on_access_change: list[Callable[[Collection[int] | None], None]] = []
        """Each is called with the devices whose rights may have changed, or with None for all."""
        self._ids_by_name: dict[str, int] = {}
        self._ids_by_wavry_id: dict[str | None, int] = {}
        self._store, self._files, self._interface = store, files, interface
        self._table = Table(TABLE)
        self._forwarding = Forwarding(
            files.directory / "forwarding.json", interface.name, settings.exit.interface
        )
        self._stale_devices: set[int] = set()
        self._everything_stale = self._host_stale = True
        self._work, self._next_pass = trio.Event(), trio.Event()
        interface.on_lost = self._host_changed

    @property
    def problems(self) -> list[str]:
        return list(filter(None, (self.problem, self.resolver.problem)))

    def device_named(self, name: str) -> Device | None:
        return self.devices.get(self._ids_by_name.get(name, 0))

    def device_with_id(self, wavry_id: str) -> Device | None:
        return self.devices.get(self._ids_by_wavry_id.get(wavry_id, 0))

    def has_tunnel(self, device_id: int) -> bool:
        return device_id in self.devices and self.devices[device_id].tunnel_key is not None

    def everything_changed(self) -> None:
        self._everything_stale = self._host_stale = True
        self._work.set()

    def undo_wg_set(self) -> None:
        _log.warning("%s was changed with wg; restoring what the database says", self._interface.name)
        self.everything_changed()

    def device_changed(self, device_id: int) -> None:
        self._stale_devices.add(device_id)
        self._work.set()

    def _host_changed(self) -> None:
        self._host_stale = True
        self._work.set()

    async def enter(self, epoch: Epoch) -> None:
        """It reads no disk and waits for no pass. Those who lose the network come first."""
        self.epoch, turning = epoch, []
        for device in (gated := [each for each in self.devices.values() if each.gated]):
            if device.quarantined != epoch.shuts_out(device):
                turning.append(device)
            elif key := device.tunnel_key:
                self.tunnels.renew_key(key, epoch.box_key(device))
        if gated:
            self.feeds.announce(urgent=True)
        ids = [each.id for each in sorted(turning, key=lambda each: each.quarantined)]
        for start in range(0, len(ids), _DEVICES_PER_TURN):
            turn = [
                self.devices[each] for each in ids[start : start + _DEVICES_PER_TURN] if each in self.devices
            ]
            self._match_devices([each.id for each in turn], turn)
            await trio.lowlevel.checkpoint()
        if self._host_stale:
            self._work.set()

    async def settle(self) -> None:
        """Wait for a pass that begins after this call."""
        self._work.set()
        await self._next_pass.wait()

    async def enforce(self, what: str) -> None:
        """Settle, and raise unless the change that is called `what` has surely taken effect."""
        await self.settle()
        if self.problem:
            raise BeamError(f"{what} is stored, but may not be in force: {self.problem}")

    async def run(self, *, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """A failure of the first pass ends the daemon. Later ones are reported and retried."""
        try:
            async with trio.open_nursery() as nursery:
                await nursery.start(watch_host, self._host_changed)
                await self._pass(nursery)
                nursery.start_soon(self.feeds.run)
                task_status.started()
                while True:
                    with trio.move_on_after(_RETRY_SECONDS if self.problem else math.inf):
                        await self._work.wait()
                    done, self._work, self._next_pass = self._next_pass, trio.Event(), trio.Event()
                    await self._try_pass(nursery)
                    done.set()
        finally:
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(self._leave_host)

    async def _try_pass(self, nursery: trio.Nursery) -> None:
        try:
            await self._pass(nursery)
        except Exception as error:
            problem = str(error) if isinstance(error, BeamError) else "an internal error; see the log"
            if problem != self.problem:
                _log.error("%s", problem, exc_info=not isinstance(error, BeamError))
            self.problem = problem
        else:
            if self.problem:
                _log.info("the host matches the database again")
            self.problem = None

    async def _pass(self, nursery: trio.Nursery) -> None:
        """Each step runs whatever became of the one before: a lost key file must not keep a removed
        device connected, nor the firewall unrepaired. A step that fails stays due."""
        try:
            await self._match_stale_devices()
        finally:
            try:
                if self._everything_stale:
                    await self._match_everything(nursery)
            finally:
                if self._host_stale:
                    await self._match_host()

    async def _match_stale_devices(self) -> None:
        stale, self._stale_devices = self._stale_devices, set()
        try:
            if stale:
                self._match_devices(
                    stale, await self._store.read(lambda db: read_devices(db, self._files, stale))
                )
        except Exception:
            self._stale_devices |= stale
            raise

    async def _match_everything(self, nursery: trio.Nursery) -> None:
        def read(db: Database) -> tuple[Box, bytes, list[Device]]:
            box = read_box(db) or self.box
            return box, self._files.wireguard_key(box.public_key), read_devices(db, self._files)

        self._everything_stale = False
        try:
            self.box, private_key, devices = await self._store.read(read)
            self._host_stale = True
            self._interface.device.set_private_key(private_key)
            admitted = (device for device in devices if not self.epoch.shuts_out(device))
            self.tunnels.keep_only(filter(None, (device.tunnel_key for device in admitted)))
            self._match_devices(list(self.devices), devices, afresh=True)
            self.resolver.upstreams = self.settings.dns.upstreams
            self.resolver.names.set_zones(self.settings.dns.domain, self.box.subnets)
            self.resolver.names.set(BOX_NAME, (self.box.address.ip, self.box.address6.ip))
            self.resolver.listen_on([address.ip for address in self.box.addresses], nursery)
            self._interface.set_fwmark(0)
            listen(self._interface, self.box.port)
        except Exception:
            self._everything_stale = True
            raise

    def _match_devices(self, asked: Collection[int], found: list[Device], *, afresh: bool = False) -> None:
        """Of the ids that were `asked` for, those not `found` are gone."""
        new = {
            each.id: msgspec.structs.replace(each, quarantined=self.epoch.shuts_out(each)) for each in found
        }
        old = {each.id: each for each in filter(None, (self.devices.pop(key, None) for key in asked))}
        self.devices.update(new)
        for was in old.values():
            now = new.get(was.id)
            self.resolver.names.set(was.name, ())
            self._ids_by_name.pop(was.name, None)
            self._ids_by_wavry_id.pop(was.wavry_id, None)
            if was.tunnel_key and was.tunnel_key != (now and now.tunnel_key):
                self.tunnels.remove(was.tunnel_key)
            if now is None or now.banned:
                self.feeds.end_device(was.id, "user_banned" if now else "token_revoked")
        for device in new.values():
            self._ids_by_name[device.name] = self._ids_by_wavry_id[device.wavry_id] = device.id
            if key := device.tunnel_key:
                self.tunnels.match(device, key, self.epoch.box_key(device))
                self.resolver.names.set(device.name, device.addresses)
        self._match_access(old, new, afresh)

    def _match_access(self, old: dict[int, Device], new: dict[int, Device], afresh: bool) -> None:
        def routes(devices: dict[int, Device]) -> dict[int, object]:
            return {device.id: device.routes for device in devices.values() if device.routes}

        if afresh := afresh or routes(old) != routes(new):
            devices = self.devices.values()
            self.access = Access(self.policy, self.box, self.settings.wireguard.lan_networks, devices)
            self.maps.rebuild(self.access, self.box, self.settings, devices)
            self._host_stale = urgent = True
        else:
            self._host_stale |= any(map(self.access.mentions, (*old.values(), *new.values())))
            urgent = sum(self.maps.set(device_id, new.get(device_id)) for device_id in old | new) > 0
        self.feeds.announce(urgent=urgent)
        for review in self.on_access_change:
            review(None if afresh else old | new)

    async def _match_host(self) -> None:
        settings, box, access, devices = (
            self.settings.wireguard,
            self.box,
            self.access,
            list(self.devices.values()),
        )

        udp_ports = self.settings.udp_ports(box.port)

        def match_rules() -> None:
            # The rules come first and go last, so that nothing is ever forwarded unfiltered.
            closed = self._forwarding.prepare()
            self._table.match(
                render_rules(settings.interface, box, access, access.permits(devices), closed, udp_ports)
            )
            self._forwarding.turn_on()

        self._host_stale = False
        try:
            await trio.to_thread.run_sync(match_rules)
            self._interface.ensure_tun(settings.mtu)
            await trio.to_thread.run_sync(
                match_link, settings.interface, settings.mtu, box.addresses, access.routed
            )
        except Exception:
            self._host_stale = True
            raise

    def _leave_host(self) -> None:
        self._interface.device.engine.set_tun(-1)
        if still_closed := self._forwarding.restore():
            self._table.match(render_guard(still_closed))
        else:
            self._table.remove()
