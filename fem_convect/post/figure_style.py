"""The labels, axes and legends that all figures share."""

import io
from typing import Any

from matplotlib.figure import Figure

from fem_convect.case.boundary_conditions import NAMES

_LABELS = {
    "time": "time (diffusion times)",
    **{f"nusselt_{boundary}": f"{boundary} Nusselt number" for boundary in NAMES},
    "rms_velocity": "rms velocity",
    "mean_temperature": "mean temperature",
    "growth_rate": "growth rate of the least stable mode",
    "period": "period",
}


class Picture(Figure):
    """A figure that shows itself in Jupyter without pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def plain(text: str) -> str:
    """A user's text, with no part left that Matplotlib would read as mathematics."""
    return text.replace("$", r"\$")


def label_of(name: str) -> str:
    """The label of a diagnostic's axis. A diagnostic of the user's is labelled by its name."""
    return _LABELS.get(name, plain(name))


def label_parameter(axes: Any, key: str, values: Any) -> None:
    """Label and scale the horizontal axis for the values of a setting, given by its dotted key."""
    axes.set_xlabel(plain(key.split(".", 1)[1].replace("_", " ")))
    if len(values) and max(values) > 30 * min(values) > 0:
        axes.set_xscale("log")
    axes.grid(alpha=0.3)


def legend(figure: Figure, axes: Any, columns: int = 6) -> None:
    """Put a legend above the panels, with each label once."""
    handles, labels = axes.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        figure.legend(
            entries.values(), entries, loc="outside upper center", ncols=min(columns, len(entries))
        )
