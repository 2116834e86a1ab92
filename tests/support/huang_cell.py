"""Huang's experiment on a simulated sodium-ion cell, with its truths. It shares no code with calorbus.

The cell has two plateaus with a step between them, hysteresis, two slow losses, a core and a can. With age it loses
capacity on its lower plateau, and gains resistance. Its entropy is a fixed function of the OCV, so it never drifts.
"""

import math
from functools import cache

import numpy as np

from calorbus.api import Rows

CELL = "[cells.A]\ncapacity_Ah = 0.7\nactive_mass_g = 5.5\n"
ORDINARY = "1C charge, 1C discharge"
ONE_C_A, TOP_V, BOTTOM_V, HYSTERESIS_V, CHAMBER_DEGC = 0.7, 4.25, 2.2, 0.012, 55.0
START_NS = 1_760_000_000 * 10**9
STEP_S = 6.0
_VOLTS = np.linspace(4.4, 1.6, 2801)
_BELOW_TOP_AH = np.linspace(-0.05, 0.8, 3401)
_NAMES = ("current_A", "voltage_V", "surface_degC", "internal_degC", "cycle", "ocv_V", "dudt_mV_per_K", "heat_W")


def dudt_mV_per_K(ocv_V):
    return -0.15 + 0.25 * np.tanh((ocv_V - 3.85) / 0.25) + 0.2 * np.exp(-(((ocv_V - 3.3) / 0.15) ** 2))


class Cell:
    def __init__(self, below_top_Ah):
        self.below_Ah, self.cycle, self.rows = below_top_Ah, 0, []
        self.quick_V = self.slow_V = self.side = 0.0
        self.core_degC = self.can_degC = CHAMBER_DEGC
        self.set_age(0.0)

    def set_age(self, fade):
        """`fade` is the share of the capacity that is lost."""
        plateaus = ((4.08, 0.04, 0.33), (3.58, 0.035, 0.2 - 0.7 * fade), (3.15, 0.18, 0.17))
        below_Ah = sum(Ah * (1 + np.tanh((at_V - _VOLTS) / width_V / 2)) / 2 for at_V, width_V, Ah in plateaus)
        below_Ah += 0.008 * (4.22 - _VOLTS) - np.interp(-4.22, -_VOLTS, below_Ah)
        ocv_V = np.interp(_BELOW_TOP_AH, below_Ah, _VOLTS)
        self.curves = np.transpose([ocv_V, dudt_mV_per_K(ocv_V)]).tolist()
        self.ohm = 0.09 * (1 + 3 * fade)

    def state(self):
        place = (self.below_Ah + 0.05) / 0.00025
        (low_V, dudt), (high_V, _) = self.curves[int(place)], self.curves[int(place) + 1]
        ocv_V = low_V + place % 1 * (high_V - low_V)
        return ocv_V, dudt, ocv_V + self.quick_V + self.slow_V + self.side * HYSTERESIS_V

    def step(self, current_A):
        """A row is logged at the end of each interval. Returns its voltage."""
        self.below_Ah -= current_A * STEP_S / 3600
        self.quick_V += (0.03 * current_A - self.quick_V) * -math.expm1(-STEP_S / 20)
        self.slow_V += (0.03 * current_A - self.slow_V) * -math.expm1(-STEP_S / 200)
        self.side += (math.copysign(1, current_A) - self.side) * -math.expm1(-abs(current_A) * STEP_S / 3600 / 0.008)
        ocv_V, dudt, open_V = self.state()
        voltage_V = open_V + current_A * self.ohm
        heat_W = current_A * (voltage_V - ocv_V + (self.core_degC + 273.15) * dudt / 1000)
        for _ in range(3):
            outward_W = (self.core_degC - self.can_degC) / 1.2
            self.core_degC += (heat_W - outward_W) * STEP_S / 3 / 32
            self.can_degC += (outward_W - (self.can_degC - CHAMBER_DEGC) / 12) * STEP_S / 3 / 7
        centre_degC = 2 * self.core_degC - self.can_degC
        self.rows.append((current_A, voltage_V, self.can_degC, centre_degC, self.cycle, ocv_V, dudt, heat_W))
        return voltage_V

    def run(self, c_rate, seconds=math.inf):
        """A constant current, or a rest. Returns whether it has met a voltage limit."""
        while seconds > 0:
            seconds -= STEP_S
            if not BOTTOM_V < self.step(c_rate * ONE_C_A) < TOP_V:
                return True
        return False

    def hold(self):
        while (current_A := min((TOP_V - self.state()[2]) / self.ohm / 1.3, ONE_C_A)) > ONE_C_A / 8:
            self.step(current_A)

    def train(self, direction, pulses=99):
        for _ in range(pulses):
            at_limit = self.run(direction, 180)
            self.run(0, 1200)
            if at_limit:
                return

    def ordinary(self, down=1.0):
        self.run(1), self.hold(), self.run(-down)

    def check_up(self, kind):
        if kind in ("both", "held", "up"):
            self.train(1)
        if kind in ("held", "down", "part"):
            self.run(1), self.hold(), self.run(0, 1200)
        if kind != "up":
            self.train(-1, 8 if kind == "part" else 99)
        if kind in ("up", "part"):
            self.run(-1)


@cache
def experiment(gitt="both", *, blocks=2, cycles=5, fade=0.04, formation=True, down=1.0, start_Ah=0.68):
    """A C/10 cycle, then blocks of ordinary cycles between check-ups: a GITT of this kind, and a 4C discharge.

    The GITT is in `both` directions, `held` at the top as well, only `up`, only `down`, or `part` of the way down.
    """
    cell = Cell(start_Ah)
    cell.run(0, 1200)
    if formation:
        cell.cycle += 1
        cell.run(0.1), cell.run(-0.1)
    for block in range(blocks + 1):
        if gitt:
            cell.cycle += 1
            cell.check_up(gitt)
        cell.cycle += 1
        cell.ordinary(down=4.0), cell.run(0, 1200)
        for number in range(cycles if block < blocks else 0):
            cell.cycle += 1
            cell.set_age(fade * (block * cycles + number + 1) / (blocks * cycles))
            cell.ordinary(down)
    exact = dict(zip(_NAMES, np.transpose(cell.rows), strict=True))
    time_ns = START_NS + np.arange(len(cell.rows)) * round(STEP_S * 1e9)
    return Rows(time_ns, exact, irreversible_W=exact["current_A"] * (exact["voltage_V"] - exact["ocv_V"]))


def logged(exact, *, temperatures=True):
    """As a cycler logs, with a row just after each step begins too, and with noise."""
    random = np.random.default_rng(0)
    noise = {"current_A": 0, "voltage_V": 1e-4} | dict.fromkeys(_NAMES[2:4] * temperatures, 0.01)
    rows = Rows(exact.time_ns, {name: random.normal(exact[name], std) for name, std in noise.items()})
    steps = np.flatnonzero(np.diff(np.sign(exact["current_A"]))) + 1
    just_after = rows[steps - 1]
    just_after.time_ns = just_after.time_ns + 10**7
    just_after.columns["voltage_V"] = just_after["voltage_V"] + 0.09 * (
        rows["current_A"][steps] - just_after["current_A"]
    )
    just_after.columns["current_A"] = rows["current_A"][steps]
    rows = Rows.concat([rows, just_after])
    return rows[np.argsort(rows.time_ns)]


def true_means(exact, name, direction):
    """The mean under load in each cycle, from cycle 1."""
    loaded = exact[np.sign(exact["current_A"]) == direction]
    cycle = loaded["cycle"].astype(int)
    return (np.bincount(cycle, loaded[name]) / np.maximum(np.bincount(cycle), 1))[1:]
