"""When the daemon collects its garbage."""

import gc
import sys
import weakref

import pytest
import trio

from beamd.host._garbage import collect_garbage


@pytest.fixture(autouse=True)
def _as_before():
    thresholds = gc.get_threshold()
    yield
    gc.unfreeze()
    gc.set_threshold(*thresholds)


class Cycle:
    def __init__(self, blocks):
        self.itself, self.load = self, [object() for _ in range(blocks)]


@pytest.mark.parametrize(("share", "seconds"), [(0.5, 2), (0.01, 120)])
async def test_old_garbage_goes_at_once_if_there_is_much_and_else_in_time(
    share, seconds, nursery, autojump_clock
):
    nursery.start_soon(collect_garbage)
    await trio.sleep(0.5)
    cycle = Cycle(int(sys.getallocatedblocks() * share))
    gc.collect(1)  # which makes it old
    watched, cycle = weakref.ref(cycle), None
    await trio.sleep(seconds - 1)
    assert watched()
    await trio.sleep(1)
    assert not watched()
