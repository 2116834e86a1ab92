"""The baseline for `pipeline`: what a scientist would write for one finished file that fits in memory."""

import sys

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from scipy.interpolate import PchipInterpolator
from scipy.signal import savgol_filter

if __name__ == "__main__":
    log, ocv, out = sys.argv[1:]
    table = pyarrow.csv.read_csv(log)
    time_s, current, voltage, degC = (column.to_numpy() for column in table.columns)
    charge_Ah = np.cumsum(current * np.diff(time_s, prepend=time_s[0])) / 3600
    soc = 1 + charge_Ah / 0.7
    heat = 50.1 * savgol_filter(degC, 151, 1, deriv=1) + (savgol_filter(degC, 151, 1) - 41) / 61.9
    ocv_V = PchipInterpolator(*np.loadtxt(ocv, delimiter=",", skiprows=1).T)(soc)
    irreversible = savgol_filter(current * (voltage - ocv_V), 151, 1)
    load = np.where(current == 0, np.nan, savgol_filter(current, 151, 1))
    derived = {
        "charge_Ah": charge_Ah,
        "soc": soc,
        "heat_W": heat,
        "ocv_V": ocv_V,
        "irreversible_W": irreversible,
        "reversible_W": heat - irreversible,
        "dudt_mV_per_K": 1000 * (heat - irreversible) / (load * (degC + 273.15)),
        "enthalpy_potential_V": voltage - heat / load,
    }
    pyarrow.parquet.write_table(pa.table(dict(zip(table.column_names, table.columns, strict=True)) | derived), out)
