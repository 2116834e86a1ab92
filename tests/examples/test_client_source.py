import pytest

from calorbus.client import connect
from tests.support.processes import background, calorbus, stored


@pytest.mark.soak
def test_a_campaign_that_a_script_has_fed_can_be_run_until_done(tmp_path):
    path = tmp_path / "campaign.toml"
    path.write_text('[cells.A1]\n[sources.s]\nplugin = "client"\ncell = "A1"\nfields = ["current_A", "voltage_V"]')
    for first_s in (1.7e9, 1.7e9 + 3):
        with background("run", path, log=tmp_path / "log"), connect(path, timeout_s=120) as lab:
            lab.publish("A1", "s", unix_time_s=[first_s, first_s + 1, first_s + 2], current_A=1, voltage_V=3.7)
        calorbus("run", path, "--until-done")
    assert (stored(tmp_path / "data", "A1", "state")["charge_Ah"] * 3600).tolist() == pytest.approx(range(6))
