"""Parameter files in ASPECT's format, written from a model's parameters by their paths."""

import fem_convect

YEAR = 31_556_952
BOX, SIMPLE = "Geometry model/Box", "Material model/Simple model"
PLASTIC, START = "Material model/Visco Plastic", "Initial temperature model"
FLOW, HELD = "Boundary velocity model", "Boundary temperature model"
FIELDS, MADE_OF = "Compositional fields", "Initial composition model"
SLIPPING = f"{FLOW}/Tangential velocity boundary indicators"
OUTPUT = "Postprocess/List of postprocessors"

#: One solve in a free-slip square, 1000 km across, with a wave of temperature.
WAVE = {
    "End time": 0,
    "Geometry model/Model name": "box",
    f"{BOX}/X extent": 1e6,
    f"{BOX}/Y extent": 1e6,
    "Gravity model/Model name": "vertical",
    "Gravity model/Vertical/Magnitude": 10,
    "Material model/Model name": "simple",
    f"{SIMPLE}/Reference density": 3000,
    f"{SIMPLE}/Viscosity": 1e21,
    f"{START}/List of model names": "function",
    f"{START}/Function/Variable names": "x, z",
    f"{START}/Function/Function constants": "L = 1e6, swing = 50",
    f"{START}/Function/Function expression": "1000 + swing * cos(pi * x / L) * sin(pi * z / L)",
    SLIPPING: "left, right, bottom, top",
    OUTPUT: "velocity statistics, temperature statistics",
}


def blocks(parameters):
    """Return the lines that set each parameter within its sections. None leaves one out."""
    paths = ((key.split("/"), value) for key, value in parameters.items() if value is not None)
    return [
        [*(f"subsection {n}" for n in path[:-1]), f"set {path[-1]} = {value}"]
        + ["end"] * (len(path) - 1)
        for path, value in paths
    ]


def written(folder, parameters, name="model.prm"):
    (folder / name).write_text("".join(f"{line}\n" for b in blocks(parameters) for line in b))
    return folder / name


def loaded(folder, changes):
    return fem_convect.load(written(folder, WAVE | changes))


def last_row(folder, changes, **settings):
    """Run the wave with some other parameters on a coarse mesh, and return its last statistics."""
    case = loaded(folder, changes).with_settings(
        {"mesh.resolution": 8, "study.mesh_error": False} | settings
    )
    return fem_convect.run(case, folder / "out", quiet=True, overwrite=True).summary["aspect"]
