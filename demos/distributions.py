"""Pictures of what an ensemble measured."""

from typing import Any

import numpy as np

#: With fewer members a histogram is a row of spikes. A cumulative distribution needs no bins.
FEWEST_FOR_A_DENSITY = 50


def draw_distribution(ax: Any, samples: np.ndarray, edges: np.ndarray, **style: Any) -> None:
    """Draw the density of samples with a row for each member, or else their cumulative share."""
    if len(samples) < FEWEST_FOR_A_DENSITY:
        ax.ecdf(samples.ravel(), complementary=True, **style)
        ax.set_ylabel("share of the samples that are larger")
    else:
        density = np.histogram(samples, edges)[0] / samples.size / np.diff(edges)
        ax.plot((edges[1:] + edges[:-1]) / 2, density, **style)
        ax.set_ylabel("probability density")
    ax.legend(title=f"{len(samples)} members")
