"""Whatever decides a result is stored with it, so that no result outlives its reasons."""

import pytest

from calorbus import api
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.processing.provenance import plan_with_revisions
from calorbus.testing import Bench
from tests.lab_life.lab import CELL, CYCLER, source

SPECIFIC = """
from calorbus import api
from operator import attrgetter

mass_of = attrgetter("cell.mass_g")

class Specific(api.Processor):
    name = "specific"
    inputs = ("current_A",)
    fields = (api.Field("current_A_per_g"), {field})
    {keys}

    def process(self, rows):
        return api.Rows(rows.time_ns, current_A_per_g=rows["current_A"] / mass_of(self))
"""


def _campaign_text(folder, cell, keys="", field=""):
    plugin = folder / f"specific_{len(list(folder.iterdir()))}.py"
    plugin.write_text(SPECIFIC.format(keys=keys, field=field))
    return f'[campaign]\nplugins = ["{plugin.name}"]\n' + CELL + cell


@pytest.mark.parametrize(
    ("keys", "cell", "field", "revision"),
    [
        ("", "mass_g = 46\n", "", 2),
        ("", "mass_g = 45\narea_m2 = 0.004\n", "", 2),
        ('cell_keys = ("mass_g",)', "mass_g = 46\n", "", 2),
        ('cell_keys = ("mass_g",)', "mass_g = 45\narea_m2 = 0.004\n", "", 1),
        ("", "mass_g = 45\n", 'api.Field("voltage_V_per_g")', 2),
    ],
)
def test_a_result_is_renewed_by_any_key_it_may_read_and_by_a_new_field(tmp_path, keys, cell, field, revision):
    stored = Bench(_campaign_text(tmp_path, "mass_g = 45\n", keys), {"cycler": CYCLER}, tmp_path).streams.values()
    edited = Campaign(tmp_path / "campaign.toml", _campaign_text(tmp_path, cell, keys, field) + source("cycler"))
    _, streams = plan_with_revisions(edited, "A", list(stored))
    assert (streams["specific"].revision, streams["state"].revision) == (revision, 1)


def test_reading_a_key_that_is_not_declared_is_an_error(tmp_path):
    bench = Bench(_campaign_text(tmp_path, "mass_g = 45\n", "cell_keys = ()"), {"cycler": CYCLER}, tmp_path)
    with pytest.raises(AttributeError, match='add "mass_g" to the processor\'s cell_keys'):
        bench.add("cycler", CYCLER)
        bench.finish()


def test_every_built_in_processor_declares_keys_that_exist():
    for cls in Bench(CELL, {"cycler": CYCLER}).campaign.registry.classes["processor"].values():
        if cls.__module__.startswith("calorbus."):
            assert set(vars(cls)["cell_keys"]) <= api.Cell.model_fields.keys(), cls.name
