import numpy as np

from calorbus.api import Field, Processor, Rows
from calorbus.runtime.campaign.campaign import Configured
from calorbus.runtime.processing.in_memory import Bench
from tests.support.only import only


class CannotWarn(Processor):
    name = "cannot_warn"
    inputs = ("voltage_V",)
    fields = (Field("copy_V"),)

    def process(self, rows):
        return Rows(rows.time_ns, copy_V=rows["voltage_V"])

    def standing_warnings(self):
        return [f"{1 / 0} V is too much."]


def test_a_fault_in_standing_warnings_is_that_processors_warning_and_its_rows_go_on():
    rows = Rows(np.arange(10) * 10**9, voltage_V=np.arange(10.0))
    processor = Configured(CannotWarn, CannotWarn.Settings())
    bench = Bench("[cells.A]" + only(), {"cycler": rows}, processor=processor)
    bench.add("cycler", rows[:5])
    (warning,) = bench.warnings()
    assert "'cannot_warn' of cell A" in warning and "ZeroDivisionError" in warning
    bench.add("cycler", rows[5:])
    assert bench.finish()["cannot_warn"]["copy_V"].tolist() == list(range(10))
