"""Leads in the measured voltage, and the cell key that takes them out."""

import numpy as np
import pytest

from calorbus import api
from calorbus.api import Field, Rows
from calorbus.runtime.campaign.campaign import Configured
from calorbus.testing import Bench
from tests.lab_life.lab import CELL, CYCLER, FEW, LOGGER, source
from tests.support.only import only

LEADS = "lead_resistance_ohm = 0.05\n"
WITH_LEADS = Rows(CYCLER.time_ns, CYCLER.columns, voltage_V=CYCLER["voltage_V"] + 0.05 * CYCLER["current_A"])


class Voltmeter(api.Processor):
    """A user's processor that knows nothing of leads, nor of the current."""

    name = "voltmeter"
    cell_keys = ()
    inputs = ("voltage_V",)
    fields = (Field("seen_V"),)

    def process(self, rows):
        return Rows(rows.time_ns, seen_V=rows["voltage_V"])


class Follower(Voltmeter):
    inputs, follows = ("surface_degC",), ("voltage_V",)

    def start(self):
        self.seen = Rows()

    def follow(self, field, rows):
        self.seen = Rows.concat([self.seen, Rows(rows.time_ns, seen_V=rows["voltage_V"])])

    def process(self, rows):
        return None

    def finish(self):
        return self.seen


@pytest.mark.parametrize(("cls", "split"), [(Voltmeter, False), (Voltmeter, True), (Follower, False)])
def test_a_users_processor_gets_the_voltage_at_the_terminals(cls, split):
    measured = {"logger": LOGGER, "cycler": WITH_LEADS}
    if split:
        measured = {name: Rows(CYCLER.time_ns, {name: WITH_LEADS[name]}) for name in ("current_A", "voltage_V")}
    bench = Bench(CELL + LEADS + only(), measured, processor=Configured(cls, cls.Settings(), True))
    for name, rows in measured.items():
        bench.add(name, rows)
    np.testing.assert_allclose(bench.finish()["voltmeter"]["seen_V"], CYCLER["voltage_V"], atol=1e-12)


def test_setting_the_key_later_recomputes_the_results_and_leaves_the_raw_rows(lab):
    lab.write("cycler.csv", Rows(CYCLER.time_ns, WITH_LEADS.columns | LOGGER.columns))
    lab.run(CELL + FEW + source("cycler"))
    before_V, raw_V = lab.rows("cycles")["delta_voltage_V"], lab.rows("cycler")["voltage_V"]
    lab.run(CELL + LEADS + FEW + source("cycler"))
    np.testing.assert_allclose(before_V - lab.rows("cycles")["delta_voltage_V"], 2 * 0.7 * 0.05, rtol=0.01)
    np.testing.assert_array_equal(lab.rows("cycler")["voltage_V"], raw_V)
