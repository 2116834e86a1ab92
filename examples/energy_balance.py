"""Tests a campaign's calorimetry by the first law. Usage: energy_balance.py CAMPAIGN CELL

Over a cycle that ends where it began, the heat given off equals the electrical energy lost. The two should agree,
unless heat was unknown for long. If the thermal resistance was calibrated from cycling, they start out equal anyway.
"""

import sys

import numpy as np

import calorbus

campaign, cell = calorbus.open_campaign(sys.argv[1]), sys.argv[2]
print("cycle,electrical_loss_J,heat_J,heat_unknown_s")
for cycle in campaign.table(cell, "cycles").to_pylist():
    if cycle["protocol"] in ("partial", "unfinished", "gap"):
        continue
    heat = campaign.table(cell, "heat", cycle=cycle["cycle"], fields=["heat_W"])
    heat_W, steps_s = heat["heat_W"].to_numpy(), np.diff(heat["time"].cast("int64").to_numpy()) / 1e9
    steps_J = (heat_W[1:] + heat_W[:-1]) / 2 * steps_s
    loss_J = 3600 * (cycle["charge_Wh"] - cycle["discharge_Wh"])
    print(f"{cycle['cycle']},{loss_J:.1f},{np.nansum(steps_J):.1f},{steps_s[np.isnan(steps_J)].sum():.0f}")
