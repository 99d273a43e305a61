"""Melt leaves Mars's mantle as it forms, with its heat: no rock stays above the solidus."""

from pathlib import Path

import fem_convect as fc

settings = {"study.end_time": "50 Myr", "mesh.resolution": 8, "heat.bottom": "2120 K"}
settings |= {"physics.half_life": None, "physics.heating_shares": None}  # too brief for decay
case = fc.load(Path(__file__).with_name("mars-cooling.toml"), settings)
SOLIDUS = "1400 + 1.4 * depth_si / 1000"  # K: about 110 K/GPa, at 13 MPa/km
LATENT_HEAT = 6e5  # J/kg

sim = fc.Simulation(case, "results/melt-extraction", overwrite=True)
melt = 0.0  # as a part of the mantle's mass
while sim.running:
    sim.step()
    before = sim.diagnostics["mean_temperature"]
    sim.set("temperature", f"min(T_si, {SOLIDUS}) K")
    cooling = (before - sim.diagnostics["mean_temperature"]) * sim.scale("temperature")
    melt += case["units.heat_capacity"] * cooling / LATENT_HEAT

superheat = max(sim.comm.allgather(sim.get(f"T_si - ({SOLIDUS})").max()))
result = sim.finish()
if sim.comm.rank == 0:
    print(
        f"{melt:.2%} of the mantle has melted. The hottest rock is {superheat:.1f} K above solidus."
    )
