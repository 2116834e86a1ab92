"""A 2 Ah cell on a rig like that of NASA's ageing data (Saha and Goebel, 2007), which logs nothing between steps.

It is written from descriptions of that data. The current reads a few mA at rest, each charge begins with one row
at -4 A, and a discharge overshoots its cut-off by up to a row. Some steps end under load.
"""

import numpy as np

from calorbus.api import Rows

_SOC = [-0.03, -0.01, 0.0, 0.02, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0, 1.02]
_OCV_V = [1.2, 2.4, 2.9, 3.3, 3.5, 3.6, 3.7, 3.79, 3.93, 4.1, 4.197, 4.25]


class NasaRig:
    def __init__(self, seed, cut_off_V=2.7, offset_A=-0.002):
        self.rng, self.cut_off_V, self.offset_A = np.random.default_rng(seed), cut_off_V, offset_A
        self.capacity_Ah, self.ohm = 1.9, 0.08
        self.time_s, self.soc, self.degC = 0.0, 0.02, 24.0
        self.surface_lag = np.zeros(2)  # of the particles' surface behind their mean, with two time constants
        self.rows, self.discharges_Ah, self.is_logging = [], [], True

    def voltage_V(self, current_A):
        return np.interp(self.soc + self.surface_lag.sum(), _SOC, _OCV_V) + self.ohm * current_A

    def run(self, current_A, seconds, logged=True):
        loss_W = current_A * (self.voltage_V(current_A) - np.interp(self.soc, _SOC, _OCV_V))
        self.time_s += seconds
        self.soc += current_A * seconds / 3600 / self.capacity_Ah
        settled = np.array([0.4, 0.15]) * self.ohm * current_A
        self.surface_lag = settled + (self.surface_lag - settled) * np.exp(-seconds / np.array([80, 1500]))
        self.degC = 24 + 20 * loss_W + (self.degC - 24 - 20 * loss_W) * np.exp(-seconds / 900)
        if logged and self.is_logging:
            read_A = current_A + self.offset_A + self.rng.normal(0, 0.002)
            read_V = self.voltage_V(current_A) + self.rng.normal(0, 3e-4)
            self.rows.append((self.time_s, read_A, read_V, self.degC + self.rng.normal(0, 0.01)))

    def pause(self):
        self.run(0, 10 ** self.rng.uniform(1.8, 5.9 if self.rng.random() < 0.1 else 3.8))

    def charge(self, ends_under_load):
        self.run(-4, 2.5)
        current_A, row_s = 1.5, 2.8
        while current_A > (0.04 if ends_under_load else 0.02):
            self.run(current_A, row_s * self.rng.uniform(0.9, 1.1))
            current_A, row_s = min(1.5, (4.2 - self.voltage_V(0)) / self.ohm), min(1.005 * row_s, 20)
        for _ in range(0 if ends_under_load else self.rng.integers(1, 30)):
            self.run(0, row_s)

    def discharge(self, ends_under_load):
        row_s, start_soc = self.rng.choice([9.4, 18.5]), self.soc
        self.run(0, row_s)
        while self.voltage_V(-2) > self.cut_off_V:
            self.run(-2, row_s * self.rng.uniform(0.97, 1.03))
        self.discharges_Ah.append((start_soc - self.soc) * self.capacity_Ah)
        for _ in range(0 if ends_under_load else self.rng.integers(1, 30)):
            self.run(0, row_s)

    def cycle(self, under_load_share, hidden=""):
        """`hidden` names a step that is not logged."""
        for step in (self.charge, self.discharge):
            self.is_logging = step.__name__ != hidden
            self.pause()
            step(ends_under_load=self.rng.random() < under_load_share)
        self.is_logging = True

    def age(self, share):
        self.capacity_Ah, self.ohm = self.capacity_Ah * (1 - share), self.ohm * (1 + 2 * share)

    def logged(self):
        time_s, current_A, voltage_V, degC = np.transpose(self.rows)
        time_ns = 1_207_000_000 * 10**9 + (time_s * 1e9).astype(np.int64)
        return Rows(time_ns, current_A=current_A, voltage_V=voltage_V, surface_degC=degC)
