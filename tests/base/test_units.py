"""Lengths and frequencies are shown in units that suit them, and their labels stay apart."""

from itertools import pairwise

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import jaxccsi as cs
from jaxccsi.scene.image import PERMITTIVITY, draw_map
from jaxccsi.scene.units import hertz


def test_a_microscope_has_its_own_units():
    assert str(cs.Grid.square(2e-5, 10)) == "10 × 10 cells of 2 µm on -10,10,-10,10 µm"
    assert str(cs.Grid.square(0.2, 10)) == "10 × 10 cells of 20 mm on -100,100,-100,100 mm"


@pytest.mark.parametrize(
    ("frequencies", "text"),
    [
        (4.6e14, "460 THz"),
        ([4e8, 2e9], "0.4, 2 GHz"),
        ([5e7, 4e8, 2e9], "0.05, 0.4, 2 GHz"),
        ([1.997e7, 6e7], "19.97, 60 MHz"),
        (2400, "2.4 kHz"),
        (2.4, "2.4 Hz"),
    ],
)
def test_frequencies_have_the_unit_of_the_highest(frequencies, text):
    assert hertz(frequencies) == text


@pytest.mark.parametrize(
    "domain", [(-0.125, 0.125, -0.9, 0.9), (-9e-6, 9e-6, -9e-6, 9e-6), (100, 104, -20, 0)]
)
def test_tick_labels_do_not_overlap(domain):
    grid, figure = cs.Grid.covering(domain, (domain[1] - domain[0]) / 8), Figure((4, 3))
    draw_map(axes := figure.add_subplot(), grid, np.ones(grid.shape).T, PERMITTIVITY)
    FigureCanvasAgg(figure).draw()
    low, high = axes.get_xlim()
    labels = [own for own in axes.get_xticklabels() if low <= own.get_position()[0] <= high]
    boxes = [label.get_window_extent() for label in labels]
    assert boxes and not any(a.overlaps(b) for a, b in pairwise(boxes))
