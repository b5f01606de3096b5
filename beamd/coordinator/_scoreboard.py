"""Takes in benchmarks, and holds each gated device's latest score."""

import logging
import math
import time
from collections import deque
from collections.abc import Collection

import trio
from sqlite_utils import Database

from beamd._errors import BeamError, RefusedError
from beamd._expiring import Expiring
from beamd._times import format_time
from beamd.coordinator._epoch import judge, least_gap
from beamd.coordinator._epoch_records import routine_level
from beamd.coordinator._reconciler import Reconciler
from beamd.identity._audit import MAX_ENTRIES, Kind, record_all
from beamd.identity._devices import MAX_DEVICES, Device
from beamd.identity._gating import Score, read_scores, save_benchmark
from beamd.store._database import Store
from beamd.wire._base64 import decode_bytes
from beamd.wire._benchmarks import CLOCK_TOLERANCE, Benchmark, overall_of
from beamd.wire._epochs import Received
from beamd.wire._signing import SIGNATURE_SIZE, verifies, verify_key_of

_log = logging.getLogger(__name__)

_DECOY = verify_key_of(bytes(32))
_PATIENCE_SECONDS = 5
_LONGEST_AGE = 31 * 86400


class _Batch:
    def __init__(self) -> None:
        self.benchmarks: dict[int, tuple[Score, Benchmark]] = {}
        self.events: deque[tuple[str, ...]] = deque(maxlen=MAX_ENTRIES)
        self.begun, self.ended = trio.Event(), trio.Event()
        self.failure: str | None = "benchmarks are waiting for the database; check its disk"

    def save(self, db: Database) -> None:
        for device_id, (score, benchmark) in self.benchmarks.items():
            save_benchmark(db, device_id, score, benchmark)
        record_all(db, Kind.EPOCH, self.events)


class Scoreboard:
    def __init__(self, store: Store, reconciler: Reconciler) -> None:
        self.scores: dict[int, Score] = {}
        self._store, self._reconciler, self._batch = store, reconciler, _Batch()
        self._vouched = Expiring[tuple[str, str], Score](_LONGEST_AGE, MAX_DEVICES)
        """By name and attester, so that a device cannot leave, join again and replay a better score."""
        reconciler.on_access_change.append(self._forget_removed)

    async def load(self) -> None:
        self.scores = await self._store.read(read_scores)

    def _forget_removed(self, device_ids: Collection[int] | None) -> None:
        for device_id in list(self.scores if device_ids is None else device_ids):
            if device_id not in self._reconciler.devices:
                self.scores.pop(device_id, None)

    def _author(self, benchmark: Benchmark) -> Device:
        """An unknown name gets a wrong signature's answer and takes as long, so strangers learn no names."""
        if not benchmark.signature:
            raise RefusedError("the benchmark has no signature; sign it", "invalid_signature")
        signature = decode_bytes(benchmark.signature, "the signature", SIGNATURE_SIZE)
        device = self._reconciler.device_named(benchmark.node_id)
        key = decode_bytes(device.signer, "the signer's key") if device and device.signer else _DECOY
        if not (verifies(key, benchmark.signed_bytes, signature) and device and device.signer):
            raise RefusedError(
                "the signature is not that of this node_id's signer, which is its attester if it has one "
                "and else its identity key; sign node_id, timestamp and json.dumps(scores), joined",
                "invalid_signature",
            )
        if device.banned:
            raise RefusedError(f"{device.name} is banned; ask the admin", "user_banned")
        if not device.gated:
            raise RefusedError(f"{device.name} is not gated, so it needs no benchmark", "forbidden")
        return device

    def _refuse_untimely(self, device: Device, score: Score, *, is_exempt: bool) -> None:
        now = score.received_at
        if score.is_from_the_future(now):
            raise RefusedError(
                f"the timestamp {score.timestamp} is over {CLOCK_TOLERANCE} s in the future, as the box's "
                f"clock reads {format_time(now)}; set the wrong clock right"
            )
        if not (last := self.scores.get(device.id)) or last.signer != score.signer:
            last = self._vouched.get((device.name, score.signer), trio.current_time())
        if not last or last.is_from_the_future(now):
            return
        if score.signed_at <= last.signed_at:
            raise RefusedError(
                f"the benchmark is a replay: it is no newer than the stored one, of {last.timestamp}; "
                "sign a new one"
            )
        gap = least_gap(self._reconciler.epoch.settings)
        if not is_exempt and 0 < (wait := last.received_at + gap - now) <= gap:
            raise RefusedError(
                f"too many benchmarks for {device.name}; send at most one in {gap:g} s",
                "rate_limited",
                retry_after=math.ceil(wait),
            )

    async def submit(self, benchmark: Benchmark, *, is_exempt: bool) -> Received:
        """Only what the signer made anew counts against its rate, so nobody else can use that up."""
        overall, signed_at = overall_of(benchmark.scores), benchmark.signed_at
        device = self._author(benchmark)
        score = Score(device.signer or "", benchmark.timestamp, signed_at, time.time(), overall)
        self._refuse_untimely(device, score, is_exempt=is_exempt)
        # In force even if it cannot be stored, or a full disk would cut off every gated device.
        self.scores[device.id], epoch, batch = score, self._reconciler.epoch, self._batch
        if device.attester:
            self._vouched.put((device.name, score.signer), score, trio.current_time())
        action, actor = "benchmark_received_event", "attester" if device.attester else f"device:{device.name}"
        details = f"node_id={device.name} timestamp={score.timestamp} overall_score={overall}"
        _log.log(routine_level(len(epoch.verdicts)), "%s %s", action, details)
        batch.benchmarks[device.id] = score, benchmark
        batch.events.append((action, actor, device.name, details))
        batch.begun.set()
        with trio.move_on_after(_PATIENCE_SECONDS):
            await batch.ended.wait()
        if batch.failure:
            raise BeamError(batch.failure)
        verdict = judge(device, score, epoch.settings, max(epoch.ends_at, score.received_at))
        outlook = f"{verdict.membership}: {verdict.reason}"
        return Received("received", device.name, epoch.id, epoch.expiry_utc, outlook)

    async def run(self) -> None:
        """One write for all that wait. With one each, a locked database would use up the connections."""
        while True:
            await self._batch.begun.wait()
            batch, self._batch = self._batch, _Batch()
            try:
                await self._store.write(batch.save)
                batch.failure = None
            except BeamError as error:
                batch.failure = str(error)
            batch.ended.set()
