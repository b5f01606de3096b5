import pytest

from beamd.store._database import Store


async def test_a_read_that_fails_halfway_leaves_later_reads_current(tmp_path):
    def add(name):
        return store.write(lambda db: db.execute("INSERT INTO member (name) VALUES (?)", [name]))

    def fail(db):
        rows = db.execute("SELECT name FROM member")
        raise LookupError(next(rows))

    with Store(tmp_path) as store:
        for name in ("a", "b", "c"):
            await add(name)
        with pytest.raises(LookupError) as kept_with_its_traceback:
            await store.read(fail)
        await add("d")
        assert await store.read(lambda db: db.table("member").count_where("name = 'd'")), (
            kept_with_its_traceback
        )
