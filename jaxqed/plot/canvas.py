"""What all plots share."""

from matplotlib.axes import Axes

LABELS = {
    "acceptance": "acceptance",
    "correctness": "accepted-state correctness (ASC)",
    "infidelity": "1 - ASC",
    "drift": "drift h(t)",
    "efficiency": "QED efficiency SE",
    "logical_error": "logical error",
    "physical_error": "physical error",
    "m": "layers between checks, m",
}


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def literal(text: object) -> str:
    """Text that Matplotlib will show as written, not as mathematics."""
    return str(text).replace("$", r"\$")


def label(name: str) -> str:
    return literal(LABELS.get(name, name))


def remark(method: object) -> str:
    """What a label adds for a result that is not exact."""
    return "" if method in (None, "exact") else f" ({method})"
