"""How long does a plume take to rise from a hot bottom to the top of a cold layer?"""

import numpy as np

import fem_convect as fc

hot_bottom = "exp(-height / 0.05) * (1 + 0.5 * exp(-(x / 0.1)^2) * (1 - exp(-height / 0.05)))"
case = fc.load(
    {
        "physics": {"rayleigh": 1e5},
        "initial": {"temperature": hot_bottom, "amplitude": 0},
        "mesh": {"resolution": 16},
        "study": {"kind": "transient", "end_time": 0.1},
    }
)
under_the_top = np.column_stack([np.linspace(0, 1, 51), np.full(51, 0.9)])


def stop_on_arrival(sim):
    if sim.evaluate("temperature", under_the_top).max() > 0.3:
        sim.stop()


callbacks = [fc.Callback(stop_on_arrival, every=1e-4)]
result = fc.run(case, "results/plume-arrival", callbacks=callbacks, overwrite=True)
print(f"The plume reached the top at t = {result.summary['stopped_at']:.4f}.")
