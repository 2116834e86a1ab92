import numpy as np
from pressure import Gas

from calorbus.api import Rows
from calorbus.testing import check_processor


def test_warming_is_not_gassing():
    gas_degC = np.linspace(25, 45, 100)
    sealed = Rows(np.arange(100) * 10**9, pressure_kPa=100 * (gas_degC + 273.15) / 298.15, gas_degC=gas_degC)
    output = check_processor(Gas, sealed, {"volume_mL": 2.0})
    np.testing.assert_allclose(output["gas_umol"], 0, atol=1e-9)
