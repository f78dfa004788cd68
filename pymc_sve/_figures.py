"""What the plots share."""

from matplotlib.axes import Axes


def new_axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # Slow to import, and sampling never needs it.

        _, ax = pyplot.subplots(figsize=(9, 3.6), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    return ax
