"""Reading back what a plot has drawn."""

import numpy as np


def lines(ax, label):
    """Return the (point, 2) data of each line whose label starts so."""
    return [line.get_xydata() for line in ax.lines if line.get_label().startswith(label)]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()] if ax.get_legend() else []


def bands(ax, label):
    """Return the (start, end) of each band with this label."""
    paths = [
        path for each in ax.collections if each.get_label() == label for path in each.get_paths()
    ]
    return np.array([path.vertices[:2, 0] for path in paths])
