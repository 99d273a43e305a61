"""What settings and diagnostics declare is complete, and is found from any dotted key."""

import pytest

from fem_convect.case.declarations import declaration_of
from fem_convect.case.quantities import QUANTITIES, units_of
from fem_convect.case.schema import KEYS, NAMED, TABLES, declared


def test_each_declaration_names_a_quantity_and_keys_that_exist():
    for table in (TABLES | NAMED).values():
        for each in map(declaration_of, table.model_fields.values()):
            assert each.quantity in (None, *QUANTITIES)
            assert {key for need in each.when for key in need.deciders} <= {*KEYS, *NAMED}


@pytest.mark.parametrize(
    ("key", "unit", "takes_formula"),
    [
        ("heat.left", "K", True),
        ("heat.bottom.flux", "W/m2", True),
        ("heat.bottom.core_capacity", "J/m2/K", False),
        ("boundaries.top.velocity.0", "m/s", True),
        ("phases.660.clapeyron", "Pa/K", False),
        ("composition.crust.initial", "%", True),
        ("diagnostics.ratios.decay.time", "s", False),
        ("units.gravity", "m/s2", False),
        ("viscosity.parameters.activation_energy", None, False),
        ("heat.top.nothing", None, False),
    ],
)
def test_a_dotted_key_finds_its_declaration_within_any_table(key, unit, takes_formula):
    assert next(iter(units_of(key)), None) == unit
    assert bool(declared(key).variables) == takes_formula
