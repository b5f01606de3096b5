"""Carries out the admin socket's requests, and those of the console that need more than one service."""

import logging
import time
from pathlib import Path

import trio

from beamd._errors import BeamError, RefusedError
from beamd._settings._load import load_settings, reloadable_part
from beamd.coordinator._access import Access
from beamd.coordinator._backup import refuse_unless_empty
from beamd.coordinator._cohorts._reporting import floor_warning
from beamd.coordinator._doctor._checks import examine
from beamd.coordinator._doctor._finding import Finding
from beamd.coordinator._import import ImportPlan
from beamd.coordinator._policy_check import Checker, policy_warnings
from beamd.coordinator._policy_file import parse_policy
from beamd.coordinator._policy_store import PolicyStore, read_policy_file
from beamd.coordinator._public_host import find_public_host
from beamd.coordinator._services import Services
from beamd.coordinator._status import report_status
from beamd.host._links import local_networks
from beamd.identity._audit import read_audit
from beamd.identity._passkeys import read_passkeys, remove_passkey
from beamd.identity._secrets import Credentials
from beamd.store._staging import commit_staged
from beamd.tokens._issuers import Trust
from beamd.wire import _admin
from beamd.wire._addresses import join_host_port
from beamd.wire._reports import ImportReport, KeyReport, PolicyReport, StatusReport

_log = logging.getLogger(__name__)


class Commands:
    def __init__(self, config: Path | None, policies: PolicyStore, services: Services) -> None:
        self.restart = trio.Event()
        """Set once the state directory has changed under the daemon, by a restore or an attachment."""
        self._config, self.policies, self._services = config, policies, services
        self._store, self._files, self._reconciler = services.store, services.files, services.reconciler
        self._reloading = trio.Lock()

    async def handle(self, request: _admin.Request) -> object:
        services = self._services
        match request:
            case _admin.AddDevice():
                return await services.devices.add(request)
            case _admin.ListDevices():
                return await services.devices.list_all()
            case _admin.ShowDevice(name):
                return await services.devices.show(name)
            case _admin.RemoveDevice(name):
                return await services.devices.remove(name)
            case _admin.SetGroups(name, groups):
                return await services.devices.set_groups(name, groups)
            case _admin.CreateInvite():
                return await services.invites.create(request)
            case _admin.ListInvites():
                return await services.invites.list_all()
            case _admin.ShowInvite(invite_id):
                return await services.invites.show(invite_id)
            case _admin.RevokeInvite(id_or_link):
                return await services.invites.revoke(id_or_link)
            case _admin.AddMember(name, allowance):
                return await services.members.add(name, allowance)
            case _admin.ListMembers():
                return await services.members.list_all()
            case _admin.SetAllowance(name, allowance):
                return await services.members.allow(name, allowance)
            case _admin.RemoveMember(name, with_devices):
                return await services.members.remove(name, with_devices=with_devices)
            case _admin.ListPasskeys():
                return await self._store.read(read_passkeys)
            case _admin.RemovePasskey(passkey_id):
                return await self._store.write(lambda db: remove_passkey(db, passkey_id))
            case _admin.AddBan(kind, target, tree, reason, seconds):
                ends = None if seconds is None else time.time() + seconds
                return await services.bans.ban(kind, target, reason, ends, tree=tree)
            case _admin.LiftBan(kind, target, tree):
                return await services.bans.unban(kind, target, tree=tree)
            case _admin.ListBans():
                return await services.bans.list_all()
            case _admin.ListKeys() | _admin.RotateKey() | _admin.RetireKey():
                return await self._keys(request)
            case _admin.ListRoutes():
                return await services.routes.list_all()
            case _admin.ApproveRoute(device, network):
                return await services.routes.approve(device, network)
            case _admin.RevokeRoute(device, network):
                return await services.routes.revoke(device, network)
            case _admin.ListRelays():
                return services.relaying.relays.list_all()
            case _admin.ListExits():
                return services.cohorts.report()
            case _admin.RemoveRelay(relay_id):
                return await services.relaying.relays.remove(relay_id)
            case _admin.ChangeRole():
                self.restart.set()
                return True
            case _admin.ShowPolicy():
                return self._reconciler.policy.text
            case _admin.CheckPolicy():
                return await self.check_policy(request)
            case _admin.ListGated(threshold):
                return services.gates.list_all(threshold)
            case _admin.ShowGated(name):
                return await services.gates.show(name)
            case _admin.RotateEpoch():
                await services.epochs.rotate()
                return services.gates.list_all()
            case _admin.Gate(name, attester):
                return await services.gates.gate(name, attester)
            case _admin.Ungate(name):
                return await services.gates.ungate(name)
            case _admin.SetAttester(name, attester):
                return await services.gates.set_attester(name, attester)
            case _admin.ReadAudit(limit, action, everything):
                await services.sightings.save()
                return await self._store.read(lambda db: read_audit(db, limit, action, everything=everything))
            case _admin.MakeConsoleLink():
                return await self._console_link()
            case _admin.SignOutMember(name):
                return await services.members.sign_out(name)
            case _admin.GetStatus():
                return await self.status()
            case _admin.Reload(use_policy_file):
                return await self.reload(use_policy_file=use_policy_file)
            case _admin.Import():
                return await self._import(request)
            case _admin.AdoptRestore():
                return await self._adopt_restore()

    @property
    def _problems(self) -> list[str]:
        parts = (
            self.policies,
            self._services.relaying,
            self._services.epochs,
            self._services.cohorts.nodes,
            self._services.certificates,
        )
        others = filter(None, (*(part.problem for part in parts), floor_warning(self._reconciler.settings)))
        return [*self._reconciler.problems, *others, *self._services.tokens.issuers.problems]

    @property
    def _edit_note(self) -> list[str]:
        note = "the policy in force was edited in the console; `beamd policy use-file` returns to the file"
        return [note] if self.policies.is_edited else []

    async def status(self) -> StatusReport:
        return await report_status(self._services, self._config, self._problems)

    async def examine(self) -> list[Finding]:
        status, directory = await self.status(), self._files.directory
        return await trio.to_thread.run_sync(
            examine, self._config, directory, status, self._reconciler.box, abandon_on_cancel=True
        )

    async def edit_policy(self, text: str, based_on: str) -> None:
        """`based_on` is the digest of the policy that was being edited."""
        with trio.CancelScope(shield=True):
            async with self._reloading:
                if based_on != self._reconciler.policy.digest:
                    raise RefusedError(
                        "the policy has changed since this page was opened; copy your text, and reload",
                        "conflict",
                    )
                self._reconciler.policy = await self.policies.edit(text)
                self._reconciler.everything_changed()
        await self._reconciler.enforce("the policy")

    async def _console_link(self) -> str:
        settings = self._reconciler.settings
        host = await trio.to_thread.run_sync(find_public_host, settings) or "localhost"
        authority = join_host_port(host, settings.server.dialled_port)
        return f"https://{authority.removesuffix(':443')}/admin/enter/{self._services.signing_in.make_code()}"

    async def reload(self, *, use_policy_file: bool = False) -> list[str]:
        """Returns warnings. A bad file raises, and the old settings and policy both stay."""
        reconciler = self._reconciler
        async with self._reloading:
            wanted = await trio.to_thread.run_sync(load_settings, self._config)
            settings, waiting = reloadable_part(reconciler.settings, wanted)
            credentials = await trio.to_thread.run_sync(Credentials, settings.server, self._files)
            trust = await trio.to_thread.run_sync(Trust, settings.tokens)
            reconciler.policy = await self.policies.reload(over_edit=use_policy_file)
            reconciler.settings, self._services.credentials = settings, credentials
            reconciler.everything_changed()
            self._services.tokens.issuers.configure(trust)
            self._services.cohorts.nodes.configure()
            self._services.relaying.configure(await trio.to_thread.run_sync(find_public_host, settings))
        await reconciler.settle()
        await self._services.epochs.follow_settings()
        await self._services.certificates.follow_settings()
        _log.info("reloaded the settings and the policy")
        slips = policy_warnings(reconciler.policy, reconciler.box, reconciler.devices.values())
        return [
            *(f"{name} changes only at a restart" for name in waiting),
            *self._edit_note,
            *slips,
            *self._problems,
        ]

    async def say_farewell(self) -> None:
        has_peers = self._services.cohorts.say_farewell()
        if (switchboard := self._services.relaying.switchboard).connections or has_peers:
            switchboard.stop()
            await trio.sleep(0.2)  # for the last frames to get out

    async def _keys(self, request: _admin.Request) -> list[KeyReport]:
        keyring = self._services.keyring
        if isinstance(request, _admin.RotateKey):
            await keyring.rotate(request.purpose, request.grace)
        elif isinstance(request, _admin.RetireKey):
            await keyring.retire(request.id)
        self._services.upkeep_soon()
        return [key.report for key in sorted(keyring.usable(), key=lambda key: key.purpose)]

    async def check_policy(self, request: _admin.CheckPolicy) -> PolicyReport:
        reconciler, notes = self._reconciler, []
        policy, settings, devices = reconciler.policy, reconciler.settings, list(reconciler.devices.values())
        if request.draft:
            policy = await trio.to_thread.run_sync(parse_policy, request.draft[1], request.draft[0])
        else:
            try:
                on_disk = await trio.to_thread.run_sync(read_policy_file, self.policies.path)
            except BeamError as error:
                if request.source is None:
                    raise
                on_disk, notes = None, [f"the old policy is in force: {error}"]
            if on_disk and on_disk.text != self.policies.file_text:
                command = "policy use-file" if self.policies.is_edited else "reload"
                notes = [f"{self.policies.path} has changes that are not in force; run `beamd {command}`"]
                policy = policy if request.source else on_disk
            else:
                notes += self._edit_note
        if request.source is None or request.target is None:
            return PolicyReport(
                len(policy.rules), None, notes + policy_warnings(policy, reconciler.box, devices)
            )
        access = Access(policy, reconciler.box, settings.wireguard.lan_networks, devices)
        local = await trio.to_thread.run_sync(local_networks)
        checker = Checker(access, reconciler.box, settings.dns.domain, devices, local)
        return PolicyReport(
            len(policy.rules), checker.check(request.source, request.target, request.protocol), notes
        )

    async def _import(self, request: _admin.Import) -> ImportReport:
        settings, port = self._reconciler.settings.wireguard, self._reconciler.box.port
        plan = await trio.to_thread.run_sync(
            lambda: ImportPlan(request, settings, our_port=port), abandon_on_cancel=True
        )
        report = await self._store.write(lambda db: plan.apply(db, self._files))
        if not request.dry_run:
            self._reconciler.everything_changed()
            _log.info("imported %d device(s); the box has a new key and subnet", len(report.devices))
            await self._reconciler.settle()
            report.notes += self._reconciler.problems
        return report

    async def _adopt_restore(self) -> bool:
        def commit(_: object) -> None:
            refuse_unless_empty(self._files.directory)
            commit_staged(self._files.directory)
            self._store.refusal = "a backup is being restored; try again in a moment"

        await self._store.write(commit)  # in the writers' queue, so that no change slips in between
        self.restart.set()
        return True
