"""One small tank with exact data: a rod in a dispersive liquid, among 16 ports."""

import numpy as np

import jaxccsi as cs

LIQUID, TISSUE = cs.Debye(6, 30, 1.2e-10, 0.05), cs.Debye(12, 30, 1.5e-11, 0.6)
ROD = cs.Disk((0.008, -0.012), 0.02, TISSUE)
PHANTOM = cs.Phantom([ROD], LIQUID)
PORTS, BAND = cs.ring(16, 0.075), np.array([0.7e9, 1.0e9, 1.3e9])
GRID = cs.Grid.circle(0.05, 0.1 / 24)


def experiment(polarization="tm", **options):
    return cs.experiment(BAND, PORTS, PORTS, polarization, **{"background": LIQUID} | options)


def data(polarization="tm", flaws=None, layers=ROD, snr=45, seed=0, **options):
    drawn, flaws = experiment(polarization, **options), flaws or cs.Flaws()
    ideal = cs.add_noise(cs.exact_cylinder(layers, flaws.displace(drawn)), snr, seed)
    return flaws.distort(ideal, drawn)
