"""A field that a later release recognises in a file yields to one that the campaign has from elsewhere."""

from dataclasses import replace

import pytest

from calorbus.api import UserError
from calorbus.runtime.processing.plan import plan_cell
from calorbus.runtime.processing.provenance import plan_with_revisions, streams_of
from tests.lab_life.lab import CELL, source

DIGATRON = "Step,Prog Time,Current,Voltage,LogTempMid,LogTemp001"


def declared(lab, more="", **headers):
    for name, header in headers.items():
        rows = (",".join([str(n + 1)] * 2 + ["3.7"] * (header.count(",") - 1)) for n in range(9))
        (lab.folder / f"{name}.csv").write_text("\n".join([header, *rows, ""]))
    campaign = lab.edit(CELL + more + "".join(map(source, headers)))
    sources = (campaign.new_source(name, until_done=True) for name in headers)
    return campaign, [stream for each in sources for stream in streams_of(campaign, each)]


def origins(campaign, streams):
    steps = plan_cell(campaign, "A", streams).steps.values()
    return {found.field: found.stream for step in steps for found in step.wanted}


@pytest.mark.parametrize(
    ("cycler", "logger", "field"),
    [
        (DIGATRON, "n,time_s,ambient_degC", "ambient_degC"),
        (DIGATRON, "n,Time (s),Ambient (C)", "ambient_degC"),
        ("n,time_s,I (A),U (V),Aux_Temperature_1(C),Aux_dT/dt_1(C)", "n,Time (s),Temp (C)", "surface_degC"),
        ("n,time_s,I (A),U (V),Temp (°C) probe 2", "n,Time (s),Temp (C)", "surface_degC"),
        ("n,time_s,I (A),U (V),Heat flow (mW)", "n,time_s,measured_heat_W", "measured_heat_W"),
    ],
)
def test_the_other_source_keeps_the_field(lab, cycler, logger, field):
    campaign, streams = declared(lab, cycler=cycler, logger=logger)
    assert all(field in stream.field_names for stream in streams)
    assert origins(campaign, streams)[field] == "logger"


def test_use_still_decides(lab):
    use = '\n[cells.A.use]\nambient_degC = "cycler"\n'
    assert origins(*declared(lab, use, cycler=DIGATRON, logger="n,time_s,ambient_degC"))["ambient_degC"] == "cycler"


def test_between_equals_the_stored_results_decide_or_else_the_user(lab):
    campaign, (cycler, logger) = declared(lab, cycler="n,time_s,I (A),U (V),Temp (C)", logger="n,time_s,Temp (C)")
    with pytest.raises(UserError, match="both 'cycler' and 'logger' have surface_degC"):
        origins(campaign, [cycler, logger])
    before = replace(cycler, fields=tuple(each for each in cycler.fields if each.name != "surface_degC"))
    stored = plan_with_revisions(campaign, "A", [before, logger])[1].values()
    assert origins(campaign, [cycler, logger, *stored])["surface_degC"] == "logger"
