"""Ends each epoch on time, and begins the next."""

import time

import trio

from beamd._times import format_time
from beamd.coordinator._epoch import Epoch, judge
from beamd.coordinator._epoch_records import EpochRecorder
from beamd.coordinator._reconciler import Reconciler
from beamd.coordinator._scoreboard import Scoreboard
from beamd.identity._audit import ADMIN, BOX
from beamd.identity._gating import Verdict, read_highest_epoch, read_verdicts
from beamd.store._database import Store
from beamd.wire._epochs import ALLOWED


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

    async def _begin(
        self, number: int, verdicts: dict[int, Verdict], before: dict[int, Verdict], actor: str
    ) -> None:
        reconciler, began, now = self._reconciler, trio.current_time(), time.time()
        changed, since = set(), format_time(now)
        for device_id, verdict in verdicts.items():
            if (was := before.get(device_id)) and was.membership == verdict.membership:
                verdicts[device_id] = verdict._replace(since=was.since)
            else:
                verdicts[device_id] = verdict._replace(since=since)
                changed.add(device_id)
        epoch = Epoch(number, reconciler.settings.epoch, verdicts, now)
        self._boundary = self._timer.deadline = began + epoch.settings.seconds
        with trio.CancelScope(shield=True):  # the admin who asked for it may hang up
            await reconciler.enter(epoch)
        self._recorder.add(epoch, reconciler.devices, changed, actor)
        self.rotation_seconds = trio.current_time() - began

    async def _resume(self) -> None:
        """No device could report while the box was down, so the stored verdicts hold for this one epoch.
        Only a stored score that fails overrules one: the box may have stopped before it saved the denial."""
        reconciler = self._reconciler
        highest, stored = await self._store.read(lambda db: (read_highest_epoch(db), read_verdicts(db)))
        await self.scoreboard.load()
        verdicts = {}
        for device_id in stored.keys() & reconciler.devices.keys():
            score = self.scoreboard.scores.get(device_id)
            ageless = judge(reconciler.devices[device_id], score, reconciler.settings.epoch, None)
            verdicts[device_id] = ageless if stored[device_id].membership == ALLOWED else stored[device_id]
        await self._begin(highest + 1, verdicts, stored, BOX)
        await self._recorder.save()

    async def _rotate(self, actor: str) -> None:
        """Hold the lock."""
        reconciler, scores, now = self._reconciler, self.scoreboard.scores, time.time()
        verdicts = {
            device.id: judge(device, scores.get(device.id), reconciler.settings.epoch, now)
            for device in reconciler.devices.values()
            if device.gated
        }
        await self._begin(reconciler.epoch.id + 1, verdicts, reconciler.epoch.verdicts, actor)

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
            task_status.started()
            while True:
                with trio.move_on_at(self._boundary) as self._timer:
                    await trio.sleep_forever()
                async with self._rotating:
                    if trio.current_time() >= self._boundary:
                        await self._rotate(BOX)
