import contextlib

import pytest

from tests.engine.relay_rig import Relay, Session
from tests.engine.rig import Keyed, Pair


@pytest.fixture(autouse=True)
def _on_a_test_host(lab):
    host = lab.host("engine")
    host.run("sysctl -q net.unix.max_dgram_qlen=4096")
    with host.entered():
        yield


@pytest.fixture
def pair(_on_a_test_host):
    with contextlib.closing(Pair()) as pair:
        yield pair


@pytest.fixture
def node(_on_a_test_host):
    with contextlib.closing(Keyed()) as node:
        yield node


@pytest.fixture
def relay(_on_a_test_host, request):
    relay = Relay(*getattr(request, "param", ()))
    with relay.cleanup:
        yield relay


@pytest.fixture
def session(relay):
    """With neither end bound."""
    return Session(relay)


@pytest.fixture
def live(session):
    return session.bind()
