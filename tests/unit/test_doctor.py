import errno
from unittest.mock import Mock

import pytest

from beamd.coordinator._doctor import _checks


@pytest.mark.parametrize(("role", "setting"), [("relay", "relay.port"), ("forwarder", "exit.port")])
def test_a_satellite_whose_port_is_taken_is_told_its_own_setting(tmp_path, monkeypatch, role, setting):
    monkeypatch.setattr(_checks, "UdpSockets", Mock(side_effect=OSError(errno.EADDRINUSE, "in use")))
    monkeypatch.setattr(_checks, "find_uplink", Mock(return_value=None))
    (config := tmp_path / "beamd.toml").touch()
    [taken] = [each for each in _checks.examine_satellite(config, role, None) if "UDP port" in each.detail]
    assert taken.remedy.endswith(setting)
