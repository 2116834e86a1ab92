"""A cell's measured parameters, under the names of PyBaMM's equivalent-circuit model.

They are plain numbers and lists. PyBaMM's own JSON names its internal classes, which ties a file to one release.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from calorbus import __version__
from calorbus.calibration.twin import measure_twin, write_twin
from calorbus.physics.electrothermal import CellModel, Table
from calorbus.physics.thermodynamics import ZERO_DEGC_K, Floats
from calorbus.processors.twin.twin_tables import CELL, ENTROPY, OCV, RESISTANCE, TwinTables, read_twin
from calorbus.runtime.campaign.campaign import Campaign

_LABELS = {CELL: "thermal constants", OCV: "OCV", RESISTANCE: "resistances", ENTROPY: "dU/dT"}
_SOC = np.linspace(0, 1, 501)
_BEYOND_LIMIT_V = 0.05
"""How far the OCV's ends pass the voltage limits, which a protocol may set a little wider than they were measured."""
_LEAST_RISE_V = 1e-5
_LEAST_RC_SHARE = 0.01
_JIG_FACTOR = 1e4
_SOC_ARGUMENT = 2  # a resistance is a function of temperature, current and state of charge


def pybamm_parameters(campaign: Campaign, cell: str, cycle: int | None = None) -> dict[str, Any]:
    """The model's `options`, its `constants`, its `tables`, and the `origins` of these, as plain data.

    A table has the points `x` and `y`, and `argument` says which input of PyBaMM's function `x` stands for.
    """
    measured = measure_twin(campaign, cell, cycle, needs_resistance=False)
    with tempfile.TemporaryDirectory() as folder:
        write_twin(Path(folder), measured.tables)
        twin = read_twin(Path(folder))
    origins = {_LABELS[name]: origin for name, origin in measured.origins.items()}
    circuit = twin.model if twin.has_resistance else None
    running = _running_twin(campaign, cell)
    if running and running.has_resistance:
        circuit = running.model
        origins[_LABELS[RESISTANCE]] = f"the campaign's twin, at {twin.model.ocv_degC:.1f} °C"
    if circuit is None:
        origins[_LABELS[RESISTANCE]] += '; set "R0 [Ohm]" yourself'
    ambient_degC = measured.surroundings_degC if np.isfinite(measured.surroundings_degC) else twin.model.ocv_degC
    pair_count = len(circuit.rc_pairs) if circuit else 0
    return {
        "source": f"calorbus {__version__}, campaign {campaign.name}, cell {cell}",
        "origins": [f"{label}: {origin}" for label, origin in origins.items()],
        "options": {"number of rc elements": pair_count},
        "constants": _constants(twin, ambient_degC, pair_count),
        "tables": _open_circuit(twin) | (_circuit(circuit, twin.model) if circuit else {}),
    }


def _running_twin(campaign: Campaign, cell: str) -> TwinTables | None:
    configured: Any = campaign.processors[cell].get("twin")
    return read_twin(configured.settings.tables) if configured else None


def _constants(twin: TwinTables, ambient_degC: float, pair_count: int) -> dict[str, float]:
    model, limits = twin.model, twin.limits
    return {
        "Cell capacity [A.h]": model.capacity_Ah,
        "Nominal cell capacity [A.h]": model.capacity_Ah,
        "Current function [A]": model.capacity_Ah,
        "Initial SoC": float(_ocv_grid(twin)[-2]),
        "Lower voltage cut-off [V]": limits.min_V,
        "Upper voltage cut-off [V]": limits.max_V,
        "Initial temperature [K]": ambient_degC + ZERO_DEGC_K,
        "Ambient temperature [K]": ambient_degC + ZERO_DEGC_K,
        "Cell thermal mass [J/K]": model.heat_capacity_J_per_K,
        "Cell-jig heat transfer coefficient [W/K]": 1 / model.resistance_K_per_W,
        # PyBaMM has a jig between the cell and the air. This one stays at the air's temperature.
        "Jig thermal mass [J/K]": model.heat_capacity_J_per_K,
        "Jig-air heat transfer coefficient [W/K]": _JIG_FACTOR / model.resistance_K_per_W,
        **{f"Element-{number} initial overpotential [V]": 0.0 for number in range(1, pair_count + 1)},
    }


def _ocv_grid(twin: TwinTables) -> Floats:
    return np.linspace(max(twin.limits.min_soc, 0), min(twin.limits.max_soc, 1), len(_SOC))


def _open_circuit(twin: TwinTables) -> dict[str, Any]:
    """PyBaMM looks up dU/dT by the OCV, so the OCV must rise all the way, even on a noisy plateau."""
    from scipy.optimize import isotonic_regression

    model = twin.model
    soc = _ocv_grid(twin)
    least_V = _LEAST_RISE_V * np.arange(len(soc))
    ocv_V = isotonic_regression(_along(model.ocv_V, soc, model.ocv_degC) - least_V).x + least_V
    # PyBaMM ends a whole experiment at a state of charge of 0 or 1. So the last step reaches the voltage limit first.
    ocv_V[0] = min(ocv_V[0], twin.limits.min_V - _BEYOND_LIMIT_V)
    ocv_V[-1] = max(ocv_V[-1], twin.limits.max_V + _BEYOND_LIMIT_V)
    dudt_V_per_K = model.dudt_mV_per_K.along(soc) / 1000
    # PyBaMM extends a table's last slope. Level ends keep dU/dT within what was measured.
    wider_V = np.concatenate([[ocv_V[0] - 1], ocv_V, [ocv_V[-1] + 1]])
    return {
        "Open-circuit voltage [V]": _table(soc, ocv_V, 0),
        "Entropic change [V/K]": _table(wider_V, np.pad(dudt_V_per_K, 1, "edge"), 0),
    }


def _circuit(circuit: CellModel, cell: CellModel) -> dict[str, Any]:
    """The resistances and capacitances of `circuit`, on the scale of charge and at the temperature of `cell`."""
    own_soc = 1 - (1 - _SOC) * cell.capacity_Ah / circuit.capacity_Ah
    tables = {"R0 [Ohm]": _table(_SOC, _along(circuit.series_ohm, own_soc, cell.ocv_degC), _SOC_ARGUMENT)}
    for number, pair in enumerate(circuit.rc_pairs, 1):
        resistance_ohm = _along(pair.resistance_ohm, own_soc, cell.ocv_degC)
        # Where the resistance is zero, the capacitance would be infinite.
        resistance_ohm = np.maximum(resistance_ohm, max(_LEAST_RC_SHARE * np.median(resistance_ohm), 1e-9))
        capacitance_F = _along(pair.time_constant_s, own_soc, cell.ocv_degC) / resistance_ohm
        tables[f"R{number} [Ohm]"] = _table(_SOC, resistance_ohm, _SOC_ARGUMENT)
        tables[f"C{number} [F]"] = _table(_SOC, capacitance_F, _SOC_ARGUMENT)
    return tables


def _along(table: Table | float, soc: Floats, cell_degC: float) -> Floats:
    return np.array([table(each, cell_degC) if callable(table) else table for each in soc.tolist()])


def _table(x: Floats, y: Floats, argument: int) -> dict[str, Any]:
    return {"argument": argument, "x": x.round(9).tolist(), "y": [float(f"{value:.9g}") for value in y]}
