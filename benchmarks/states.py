"""What sensitivities cost, and the states that switching and deflation find."""

import statistics
import tempfile

import numpy as np
from measuring import main, show, timed, warm

import fem_convect


def sensitivities() -> None:
    """Five runs with them and five without, in turn."""
    asked = {"study.sensitivities": "true"}
    for name, found in warm("case4", asked).summary["exponents"].items():
        print(name, *(f"{key} {value:.4f};" for key, value in found.items()))
    pairs = [(timed("case4").seconds, timed("case4", asked).seconds) for _ in range(5)]
    without, with_them = map(statistics.median, zip(*pairs, strict=True))
    show("case4: seconds", without)
    show("  what sensitivities add, in percent", 100 * (with_them / without - 1), at_most=30)


def slope() -> None:
    """Between free-slip boundaries, Nu − 1 = 2 ε + O(ε²) for ε = Ra / Ra_c − 1."""
    settings = {"study.kind": "branches", "study.range": [700, 820], "study.switch": True}
    with tempfile.TemporaryDirectory() as folder:
        result = fem_convect.run(fem_convect.load("blankenbach-1a", settings), folder, quiet=True)
        (onset,), table = result.summary["bifurcations"], result.table("branches")
    cell = table["branch"] == 2
    # The table is from a coarser mesh than the bifurcation, so its own onset is fitted too.
    *_, rise, own = np.polyfit(table["nusselt_top"][cell] - 1, table["physics.rayleigh"][cell], 3)
    found = own / rise
    print(f"{onset['criticality']} {onset['kind']} at Ra {onset['value']:.4f}, slope {found:.5f}")
    show("  the slope's relative error", abs(found / 2 - 1), at_most=0.01)


def case3() -> None:
    """Its second stable state."""
    run = timed("case3", {"study.other_states": 1})
    show("case3 and one other state: seconds", run.seconds)
    for each, known in zip(
        [run.summary, *run.summary["other_states"]], (3.035, 3.103), strict=True
    ):
        nusselt, error = (each[part]["nusselt_top"] for part in ("diagnostics", "errors"))
        name = f"  Nu {nusselt:.5f} ± {error:.0e}, growth rate {each['growth_rate']:.3g}: off by"
        show(name, abs(nusselt - known), at_most=1e-3)


if __name__ == "__main__":
    main({benchmark.__name__: benchmark for benchmark in (sensitivities, slope, case3)})
