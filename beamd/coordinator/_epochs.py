"""Ends each epoch on time, and begins the next."""

import math
import time

import trio

from beamd._times import format_time
from beamd.coordinator._epoch import Epoch, judge
from beamd.coordinator._epoch_records import EpochRecorder
from beamd.coordinator._reconciler import Reconciler
from beamd.coordinator._scoreboard import Scoreboard
from beamd.identity._audit import ADMIN, BOX
from beamd.identity._gating import Verdict, read_epoch, read_verdicts
from beamd.store._database import Store
from beamd.wire._epochs import ALLOWED, DENIED, EpochStatus


class Epochs:
    """Verdicts take effect first and are stored afterwards, so a full or locked disk keeps nobody in."""

    def __init__(self, store: Store, reconciler: Reconciler) -> None:
        self.scoreboard = Scoreboard(store, reconciler)
        self.rotation_seconds = 0.0
        """How long the last one took to come into force."""
        self._store, self._reconciler = store, reconciler
        self._recorder = EpochRecorder(store)
        self._rotating, self._timer = trio.Lock(), trio.CancelScope()
        self._boundary = 0.0

    async def _begin(self, epoch: Epoch, before: dict[int, Verdict], actor: str) -> None:
        reconciler, began, now = self._reconciler, trio.current_time(), time.time()
        changed, since = set(), format_time(now)
        for device_id, verdict in epoch.verdicts.items():
            if (was := before.get(device_id)) and was.membership == verdict.membership:
                epoch.verdicts[device_id] = verdict._replace(since=was.since)
            else:
                epoch.verdicts[device_id] = verdict._replace(since=since)
                changed.add(device_id)
        self._boundary = self._timer.deadline = began + epoch.ends_at - now
        with trio.CancelScope(shield=True):  # the admin who asked for it may hang up
            await reconciler.enter(epoch)
        self._recorder.add(epoch, reconciler.devices, changed, actor)
        self.rotation_seconds = trio.current_time() - began

    def _judge_all(self, now: float | None) -> dict[int, Verdict]:
        scores, settings = self.scoreboard.scores, self._reconciler.settings.epoch
        gated = (each for each in self._reconciler.devices.values() if each.gated)
        return {device.id: judge(device, scores.get(device.id), settings, now) for device in gated}

    def _held(self, stored: dict[int, Verdict], last: EpochStatus | None) -> dict[int, Verdict]:
        """The box may have stopped before it could store a denial. A score that fails shows one, and so
        does status.json."""
        verdicts, ageless = {}, self._judge_all(None)
        for device_id in stored.keys() & ageless.keys():
            told = last and last.nodes.get(self._reconciler.devices[device_id].name)
            if stored[device_id].membership != ALLOWED:
                verdicts[device_id] = stored[device_id]
            elif told and told.membership == DENIED and ageless[device_id].membership == ALLOWED:
                verdicts[device_id] = Verdict(DENIED, "stale", told.reason)
            else:
                verdicts[device_id] = ageless[device_id]
        return verdicts

    async def _resume(self) -> None:
        """No device could report while the box was down, so the stored verdicts hold for one epoch. A further
        restart does not prolong that, or a box that kept restarting would never judge anyone."""
        (highest, held_until), stored = await self._store.read(lambda db: (read_epoch(db), read_verdicts(db)))
        last = await trio.to_thread.run_sync(self._recorder.last_status)
        await self.scoreboard.load()
        settings, now = self._reconciler.settings.epoch, time.time()
        number, held_until = (
            max(highest, last.epoch_id if last else 0) + 1,
            min(held_until or math.inf, now + settings.seconds),
        )
        if held_until <= now:
            epoch = Epoch(number, settings, self._judge_all(now), now)
        else:
            verdicts = self._held(stored, last)
            epoch = Epoch(number, settings, verdicts, now, held_until if verdicts else None)
        await self._begin(epoch, stored, BOX)
        await self._recorder.save()

    async def _rotate(self, actor: str) -> None:
        """Hold the lock."""
        old, now = self._reconciler.epoch, time.time()
        await self._begin(
            Epoch(old.id + 1, self._reconciler.settings.epoch, self._judge_all(now), now), old.verdicts, actor
        )

    async def rotate(self) -> None:
        """For the admin. The new epoch is in force, and on record if the disk allows, when it returns."""
        async with self._rotating:
            await self._rotate(ADMIN)
        await self._recorder.save()

    async def follow_settings(self) -> None:
        if self._reconciler.settings.epoch != self._reconciler.epoch.settings:
            await self.rotate()

    @property
    def problem(self) -> str | None:
        return self._recorder.problem

    async def run(self, *, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Start it once the reconciler has the devices. Until then, no gated one has the network."""
        await self._resume()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._recorder.run)
            nursery.start_soon(self.scoreboard.run)
            task_status.started()
            while True:
                with trio.move_on_at(self._boundary) as self._timer:
                    await trio.sleep_forever()
                async with self._rotating:
                    if trio.current_time() >= self._boundary:
                        await self._rotate(BOX)
