"""What an administrator can see of gated devices, and do to them."""

import time
from collections.abc import Callable

import msgspec
from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd.coordinator._epoch import judge
from beamd.coordinator._reconciler import Reconciler
from beamd.coordinator._scoreboard import Scoreboard
from beamd.identity._audit import ADMIN, record
from beamd.identity._devices import Device, find_device, read_devices, revoke_made_by
from beamd.identity._gating import checked_attester, forget_verdicts, read_benchmark, set_gate
from beamd.identity._secrets import Secrets
from beamd.store._database import Store
from beamd.wire._epochs import ALLOWED
from beamd.wire._reports import EpochReport, GatedReport


def _gated(device: Device | None) -> Device:
    if not (device and device.gated):
        raise RefusedError("that device is not gated; `beamd epoch` lists those that are", "not_found")
    return device


class GateAdmin:
    def __init__(self, store: Store, files: Secrets, reconciler: Reconciler, scoreboard: Scoreboard) -> None:
        self._store, self._files, self._reconciler, self._scoreboard = store, files, reconciler, scoreboard

    def _report(self, device: Device) -> GatedReport:
        verdict, score = self._reconciler.epoch.verdict(device), self._scoreboard.scores.get(device.id)
        return GatedReport(
            name=device.name,
            membership=verdict.membership,
            reason=verdict.reason,
            since=verdict.since,
            has_network=not device.is_cut_off,
            overall=score.overall if score else None,
            timestamp=score.timestamp if score else None,
            attester=device.attester,
        )

    def list_all(self, threshold: float | None = None) -> EpochReport:
        """With a `threshold`, the verdicts are those that a boundary would give now. Nothing changes."""
        epoch, now, reports = self._reconciler.epoch, time.time(), []
        settings = epoch.settings
        if threshold is not None:
            settings = msgspec.structs.replace(settings, threshold=threshold)
        for device in self._reconciler.devices.values():
            if device.gated:
                reports.append(report := self._report(device))
                if threshold is not None and not device.banned:
                    verdict = judge(device, self._scoreboard.scores.get(device.id), settings, now)
                    report.membership, report.reason, report.since = verdict.membership, verdict.reason, None
                    report.has_network = verdict.membership == ALLOWED
        return EpochReport(
            epoch_id=epoch.id,
            expiry_utc=epoch.expiry_utc,
            mode=settings.mode,
            threshold=settings.threshold,
            max_benchmark_age=settings.max_benchmark_age,
            devices=sorted(reports, key=lambda each: each.name),
        )

    async def show(self, typed_name: str) -> GatedReport:
        device_id = await self._store.read(lambda db: find_device(db, typed_name))
        report = self._report(device := _gated(self._reconciler.devices.get(device_id)))
        report.benchmark = await self._store.read(lambda db: read_benchmark(db, device.name, device.id))
        return report

    async def _change(self, typed_name: str, change: Callable[[Database, Device], None]) -> Device:
        def write(db: Database) -> Device:
            [device] = read_devices(db, self._files, [find_device(db, typed_name)])
            change(db, device)
            return device

        device = await self._store.write(write)
        if not device.gated:  # it may have been gated earlier in this epoch
            self._reconciler.epoch.verdicts.pop(device.id, None)
        self._reconciler.device_changed(device.id)
        await self._reconciler.enforce("the change")
        return self._reconciler.devices.get(device.id, device)

    async def gate(self, typed_name: str, typed_attester: str | None) -> GatedReport:
        attester = checked_attester(typed_attester)

        def change(db: Database, device: Device) -> None:
            if not device.wavry_id:
                raise RefusedError(
                    f"{device.name} is a stock client, which cannot change its preshared key; "
                    "have it run `beam join` with an invite that is --gated"
                )
            if device.gated:
                raise RefusedError(f"{device.name} is gated already; `beamd epoch` shows its verdict")
            set_gate(db, device.id, gated=True, attester=attester)
            revoke_made_by(db, device.id)
            record(db, "device_gated", ADMIN, device.name, f"attester {attester}" if attester else "")

        return self._report(await self._change(typed_name, change))

    async def ungate(self, typed_name: str) -> str:
        def change(db: Database, device: Device) -> None:
            set_gate(db, _gated(device).id, gated=False, attester=None)
            forget_verdicts(db, device.id)
            record(db, "device_ungated", ADMIN, device.name)

        return (await self._change(typed_name, change)).name

    async def set_attester(self, typed_name: str, typed_attester: str | None) -> GatedReport:
        """What the last signer said counts no more, from the next boundary on."""
        attester = checked_attester(typed_attester)

        def change(db: Database, device: Device) -> None:
            set_gate(db, _gated(device).id, gated=True, attester=attester)
            record(db, "attester_set", ADMIN, device.name, attester or "none")

        return self._report(await self._change(typed_name, change))
