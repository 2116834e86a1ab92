"""The figures of a cycle that have a trend."""

from calorbus.api import Field

SPLIT = (
    Field("charge_reversible_W", "Reversible heat: mean during charge"),
    Field("discharge_reversible_W", "Reversible heat: mean during discharge"),
    Field("charge_irreversible_W", "Irreversible heat: mean during charge"),
    Field("discharge_irreversible_W", "Irreversible heat: mean during discharge"),
)
SPLIT_PER_GRAM = (
    Field("charge_reversible_mW_per_g", "Reversible heat on charge, per gram"),
    Field("discharge_reversible_mW_per_g", "Reversible heat on discharge, per gram"),
    Field("charge_irreversible_mW_per_g", "Irreversible heat on charge, per gram"),
    Field("discharge_irreversible_mW_per_g", "Irreversible heat on discharge, per gram"),
)
"""These and `SPLIT` depend on the OCV."""

QUANTITIES = (
    Field("charge_Ah", "Capacity on charge, from one turning point to the next"),
    Field("discharge_Ah", "Capacity on discharge, from one turning point to the next"),
    Field("charge_Wh", "Energy on charge"),
    Field("discharge_Wh", "Energy on discharge"),
    Field("coulombic_efficiency", "Discharge divided by charge"),
    Field("energy_efficiency", "Discharge divided by charge"),
    Field("soh", "State of health: discharge capacity divided by that of the protocol's first cycle"),
    Field("charge_mean_V", "Energy divided by capacity on charge"),
    Field("discharge_mean_V", "Energy divided by capacity on discharge"),
    Field("delta_voltage_V", "Mean charge minus mean discharge voltage"),
    Field("peak_degC", "Highest surface temperature, or internal where that is the only one"),
    Field("charge_peak_degC", "The same in the charge half"),
    Field("discharge_peak_degC", "The same in the discharge half"),
    Field("peak_internal_degC", "Highest internal temperature"),
    Field("charge_heat_W", "Heat released: mean during charge"),
    Field("discharge_heat_W", "Heat released: mean during discharge"),
    *SPLIT,
    Field("charge_ohmic_V", "GITT: mean size of this overpotential on charge"),
    Field("discharge_ohmic_V", "GITT: mean size of this overpotential on discharge"),
    Field("charge_transport_V", "GITT: mean size of this overpotential on charge"),
    Field("discharge_transport_V", "GITT: mean size of this overpotential on discharge"),
    Field("hysteresis_V", "GITT: mean quasi-static hysteresis"),
    Field("charge_mAh_per_g", "Capacity on charge per gram of active material"),
    Field("discharge_mAh_per_g", "Capacity on discharge per gram of active material"),
    Field("discharge_mWh_per_g", "Energy per gram of active material"),
    Field("charge_heat_mW_per_g", "Heat released on charge, per gram"),
    Field("discharge_heat_mW_per_g", "Heat released on discharge, per gram"),
    *SPLIT_PER_GRAM,
)
