"""Puts each epoch on record: in the log, in status.json, and in the database."""

import collections
import logging
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import trio
from sqlite_utils import Database

from beamd._errors import BeamError
from beamd._files import write_json
from beamd._text import read_json_if_sound
from beamd.coordinator._epoch import Epoch
from beamd.identity._audit import ADMIN, BOX, Kind, record_all
from beamd.identity._devices import Device
from beamd.identity._gating import Verdict, save_highest_epoch, save_verdicts
from beamd.store._database import Store
from beamd.wire._epochs import EpochStatus

_log = logging.getLogger(__name__)

STATUS_FILE = "status.json"
_MAX_WAITING = 8
_FEW_DEVICES = 100
_NUMBERS_AHEAD = 1000
"""Stored as if used, so that numbers still rise after a crash, though the disk was full or the box idle."""


def routine_level(gated_devices: int) -> int:
    """With many, what changes nothing would drown the rest of the log."""
    return logging.INFO if gated_devices <= _FEW_DEVICES else logging.DEBUG


class _Event(NamedTuple):
    kind: Kind
    action: str
    actor: str
    subject: str
    details: str


class _Record(NamedTuple):
    """It does not hold the epoch, whose secret must not outlive it."""

    status: EpochStatus
    verdicts: dict[int, Verdict]
    names: dict[int, str]
    changed: set[int]
    actor: str
    held_until: float | None

    def events(self) -> Iterator[_Event]:
        status = self.status
        yield _Event(
            Kind.CHANGE if self.actor == ADMIN else Kind.EPOCH,
            "epoch_rotation_event",
            self.actor,
            str(status.epoch_id),
            f"epoch_id={status.epoch_id} expiry_utc={status.expiry_utc} secret_hash={status.secret_hash}",
        )
        for device_id, name in self.names.items():
            verdict = self.verdicts[device_id]
            yield _Event(
                Kind.VERDICT if device_id in self.changed else Kind.EPOCH,
                "membership_evaluated_event",
                BOX,
                name,
                f"node_id={name} membership={verdict.membership} reason={verdict.cause} ({verdict.reason})",
            )


class EpochRecorder:
    """A box with no gated device keeps no record of its epochs, and so leaves its disk asleep."""

    def __init__(self, store: Store) -> None:
        self.problem: str | None = None
        self._store, self._path = store, store.path.with_name(STATUS_FILE)
        self._waiting: collections.deque[_Record] = collections.deque(maxlen=_MAX_WAITING)
        self._news, self._saving = trio.Event(), trio.Lock()
        self._latest = self._reserved = 0
        self._lists_nodes = False

    def last_status(self) -> EpochStatus | None:
        """Blocks. It is written before the database, and outlasts a restore, so it may know more."""
        return read_json_if_sound(self._path, EpochStatus, 64 << 20)

    def add(self, epoch: Epoch, devices: Mapping[int, Device], changed: set[int], actor: str) -> None:
        status, self._latest = epoch.status(devices.values()), epoch.id
        is_notable = status.nodes or self._lists_nodes or actor == ADMIN or self.problem
        if is_notable or epoch.id + _NUMBERS_AHEAD // 2 > self._reserved:
            names = {each: devices[each].name for each in epoch.verdicts if each in devices}
            self._waiting.append(
                _Record(status, dict(epoch.verdicts), names, changed, actor, epoch.held_until)
            )
            self._lists_nodes = bool(status.nodes)
            self._news.set()

    def _publish(self, records: list[_Record], events: list[_Event]) -> None:
        """Blocks. It adds to `events` as it goes, so a failure loses none."""
        for record in records:
            for event in record.events() if record.status.nodes or record.actor == ADMIN else ():
                events.append(event)
                is_routine = event.kind == Kind.EPOCH and event.action != "epoch_rotation_event"
                _log.log(routine_level(len(record.names) * is_routine), "%s %s", event.action, event.details)
        write_json(self._path, status := records[-1].status)
        if events:
            details = f"filepath={self._path} node_count={len(status.nodes)}"
            events.append(_Event(Kind.EPOCH, "status_flushed_event", BOX, STATUS_FILE, details))
            _log.info("status_flushed_event %s", details)

    async def _save(self, records: list[_Record], highest: int) -> None:
        events: list[_Event] = []

        def save(db: Database) -> None:
            save_highest_epoch(db, highest)
            if records:
                save_verdicts(db, records[-1].verdicts, records[-1].held_until)
            for kind in Kind:
                record_all(db, kind, [event[1:] for event in events if event.kind == kind])

        try:
            if records:
                await trio.to_thread.run_sync(self._publish, records, events)
        finally:
            await self._store.write(save)
            self._reserved = highest

    async def save(self, *, is_last: bool = False) -> None:
        """What cannot be saved is given up: the log has it, and the next epoch's record replaces it."""
        async with self._saving:
            self._news = trio.Event() if self._news.is_set() else self._news
            records = [self._waiting.popleft() for _ in range(len(self._waiting))]
            if not (records or is_last):
                return
            try:
                with trio.CancelScope(shield=True):
                    await self._save(records, self._latest + (0 if is_last else _NUMBERS_AHEAD))
            except BeamError as error:
                problem = f"epochs are enforced, but not being saved: {error}"
                if problem != self.problem:
                    _log.warning("%s", problem)
                self.problem = problem
            else:
                self.problem = None

    async def run(self) -> None:
        try:
            while True:
                await self._news.wait()
                await self.save()
        finally:
            with trio.CancelScope(shield=True):
                await self.save(is_last=True)
