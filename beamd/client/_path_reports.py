"""Tells the box by which path this machine reaches each peer, for the console's map."""

import contextlib
import itertools

import trio

from beamd._errors import BeamError
from beamd.client._roster import Roster
from beamd.client._surroundings import Surroundings
from beamd.wire._network import MAX_PATHS, PATHS_PATH
from beamd.wire._wavry import Done

_LOOK_SECONDS = 3


class PathReports:
    def __init__(self, around: Surroundings, roster: Roster) -> None:
        self._around, self._roster = around, roster
        self._told: dict[str, str] = {}
        self._stirred = trio.Event()

    def stir(self) -> None:
        self._stirred.set()

    def tell_again(self) -> None:
        """The box forgets them with each socket."""
        self._told = {}

    def _paths(self) -> dict[str, str]:
        described = (
            (each.name, *each.describe()) for each in self._roster.awake if each is not self._roster.to_box
        )
        working = ((name, path) for name, path, _, round_trip in described if round_trip is not None)
        return dict(itertools.islice(working, MAX_PATHS))

    async def run(self) -> None:
        while True:
            if not (self._told or self._roster.awake - {self._roster.to_box}):
                self._stirred = trio.Event()
                await self._stirred.wait()
            await trio.sleep(_LOOK_SECONDS)
            if (paths := self._paths()) != self._told and self._around.is_box_reachable:
                self._told = paths
                with contextlib.suppress(BeamError):  # an older box has no such route, and a map can wait
                    await self._around.session.call("PUT", PATHS_PATH, {"paths": paths}, Done)
