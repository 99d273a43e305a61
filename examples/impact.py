"""An impact heats a patch of Mars's mantle after 100 Myr. What then happens to its heat flow?"""

from pathlib import Path

import numpy as np

import fem_convect as fc

settings = {"study.end_time": "200 Myr", "mesh.resolution": 8}
case = fc.load(Path(__file__).with_name("mars-cooling.toml"), settings)
sim = fc.Simulation(case, "results/impact", overwrite=True)
sim.advance("100 Myr")

# The shock heats a core of 300 km evenly by 400 K, and the rock beyond it less and less.
metres, kelvin = sim.scale("length"), sim.scale("temperature")
surface = metres / (1 - case["domain.radius_ratio"])
centre = (surface - 300e3) * np.array([np.cos(np.pi / 4), np.sin(np.pi / 4)])
distance = np.linalg.norm(sim.points("temperature") * metres - centre, axis=1)
heating = 400 / np.maximum(distance / 300e3, 1) ** 4
sim.set("temperature", sim.get("temperature") + heating / kelvin)

for myr in range(100, 201, 25):
    sim.advance(f"{myr} Myr")
    flux = 1e3 * sim.scale("flux") * sim.diagnostics["heat_flux_top"]
    hottest = sim.evaluate("T_si", [centre / metres])[0]
    if sim.comm.rank == 0:
        print(f"{myr} Myr: {flux:.1f} mW/m² at the surface, {hottest:.0f} K under the crater")
result = sim.finish()
