import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.lab", "tests.engine.rig", "tests.engine.relay_rig")

from tests.lab.hosts import Lab  # noqa: E402
from tests.lab.network import Network  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab


@pytest.fixture
def network(lab):
    """The fixture network, with beamd not yet started."""
    network = Network(lab)
    yield network
    for process in (process for host in lab.hosts for process in host.processes):
        assert "Traceback" not in process.log


@pytest.fixture
def box(network):
    network.box.start()
    return network.box
