import psas_control as psas
from tests.plants import spring


def test_a_design_records_the_strategy_that_found_it():
    assert psas.synthesize(spring(), period=2, amplitude=1)._strategy == "all_inputs"
