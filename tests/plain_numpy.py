"""CC-CSI for TM in plain NumPy and SciPy: FDFD factorized once, dense Φ, nothing computed twice.

It takes only the data and the incident field from jaxccsi, and gives the iterates of its ``fdfd``.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Complex
from scipy import sparse, special
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import splu

import jaxccsi as cs

Rows = Complex[np.ndarray, "source entry"]
Contrast = Complex[np.ndarray, " cell"]

PML = 8
BEFORE, AFTER = PML + 1, PML + 2  # cells around the domain


def norms(values: Rows) -> np.ndarray:
    return dots(values, values)


def dots(a: Rows, b: Rows) -> np.ndarray:
    return np.vecdot(a, b).real


class Frequency:
    """The operators and fields of one frequency."""

    def __init__(self, data: cs.Measurements, problem: cs.Problem, index: int) -> None:
        grid, self.mask = problem.grid, data.mask[index]
        self.ratio = data.frequencies[0] / data.frequencies[index]
        phase = 2 * np.pi * data.frequencies[index] / 299792458 * grid.cell
        (along_x, sx), (along_y, sy) = (_axis(n + BEFORE + AFTER, phase) for n in grid.shape)
        matrix = (sparse.kron(along_x, sy) + sparse.kron(sx, along_y)) / phase**2 - sparse.kron(
            sx, sy
        )
        self.lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        self.inside = (
            np.arange(matrix.shape[0])
            .reshape(sx.shape[0], -1)[BEFORE:-AFTER, BEFORE:-AFTER]
            .ravel()
        )
        offsets = (grid.x[:, None] + 1j * grid.y).reshape(-1, 1) - data.receivers @ (1, 1j)
        argument = phase * np.abs(offsets) / grid.cell
        self.phi = -0.25j * phase**2 * (special.j0(argument) - 1j * special.y0(argument))
        self.phi_adjoint = self.phi.conj().T

        self.y = np.asarray(problem.scattered[index], complex)
        incident = np.asarray(problem.incident[index], complex).reshape(len(self.y), -1)
        self.illumination = np.sum(np.abs(incident) ** 2, axis=0)
        self.eta_s = 1 / norms(self.y).sum()
        back = self.y @ self.phi_adjoint
        self.j = (norms(back) / norms(self.radiate(back)))[:, None] * back
        self.e, self.rho = incident + self.green(self.j), self.y - self.radiate(self.j)
        self.gradient = self.direction = np.zeros_like(self.j)

    def green(self, sources: Rows) -> Rows:
        padded = np.zeros((len(sources), self.lu.shape[0]), complex)
        padded[:, self.inside] = sources
        return self.lu.solve(padded.T).T[:, self.inside]

    def radiate(self, sources: Rows) -> Rows:
        return self.mask * (sources @ self.phi)

    def scaled(self, contrast: Contrast) -> Contrast:
        return contrast.real + 1j * self.ratio * contrast.imag

    def update_sources(self, contrast: Contrast) -> Contrast:
        """Take the step in j, and return this frequency's gradient in χ."""
        self.chi = chi = self.scaled(contrast)
        eta_s, eta_d = self.eta_s, 1 / (self.illumination @ np.abs(chi) ** 2)
        gamma, xi = chi * self.e - self.j, self.y - self.radiate(chi * self.e)
        induced = eta_d * gamma - eta_s * xi @ self.phi_adjoint
        gradient = 2 * (
            self.green(chi * induced.conj()).conj()
            - eta_d * gamma
            - eta_s * self.rho @ self.phi_adjoint
        )
        previous = norms(self.gradient).sum()
        factor = dots(gradient, gradient - self.gradient).sum() / previous if previous else 0
        self.gradient, self.direction = gradient, gradient + factor * self.direction

        field = self.green(self.direction)
        in_state = chi * field - self.direction
        in_data = self.radiate(self.direction)
        in_cross = self.radiate(chi * field)
        curvature = eta_s * (norms(in_data) + norms(in_cross)) + eta_d * norms(in_state)
        alpha = (-dots(gradient, self.direction) / (2 * curvature))[:, None]
        self.j = self.j + alpha * self.direction
        self.e = self.e + alpha * field
        self.rho = self.rho - alpha * in_data
        self.gamma, self.xi = gamma + alpha * in_state, xi - alpha * in_cross
        return 2 * np.vecdot(
            self.e, eta_d * self.gamma - eta_s * self.xi @ self.phi_adjoint, axis=0
        )

    def quadratics(self, direction: Contrast) -> np.ndarray:
        """The state error, its normalization and the cross error, as polynomials in β."""
        change, weight = self.scaled(direction), np.sqrt(self.illumination)
        pairs = (
            (self.gamma, change * self.e),
            (weight * self.chi, weight * change),
            (self.xi, -self.radiate(change * self.e)),
        )
        return np.array(
            [[norms(a).sum(), 2 * dots(a, b).sum(), norms(b).sum()] for a, b in pairs]
        ) * [[1], [1], [self.eta_s]]


def iterates(data: cs.Measurements, problem: cs.Problem) -> Iterator[Contrast]:
    """The initial contrast, and that after each iteration."""
    parts = [Frequency(data, problem, index) for index in range(len(data.frequencies))]

    def preconditioned(values: list[Contrast]) -> Contrast:
        total = sum(part.scaled(value) for part, value in zip(parts, values, strict=True))
        intensities = np.array([np.vecdot(part.e, part.e, axis=0).real for part in parts])
        return total.real / intensities.sum(axis=0) + 1j * total.imag / (
            [part.ratio**2 for part in parts] @ intensities
        )

    def clipped(contrast: Contrast) -> Contrast:
        return contrast.real.clip(min=0) + 1j * contrast.imag.clip(max=0)

    contrast = clipped(preconditioned([np.vecdot(part.e, part.j, axis=0) for part in parts]))
    previous = direction = np.zeros_like(contrast)
    while True:
        yield contrast
        gradient = preconditioned([part.update_sources(contrast) for part in parts])
        factor = dots(gradient, gradient - previous) / norms(previous) if previous.any() else 0
        previous, direction = gradient, gradient + factor * direction
        first = -1e-3 * np.sqrt(norms(contrast) / norms(direction))
        coefficients = np.array([part.quadratics(direction) for part in parts])
        contrast = clipped(
            contrast
            + minimize_scalar(_line, (0, first), args=(coefficients,), tol=1e-10).x * direction
        )


def _line(beta: float, coefficients: np.ndarray) -> float:
    state, normalization, cross = (coefficients @ (1, beta, beta**2)).T
    return np.sum(state / normalization + cross)


def _axis(count: int, phase: float) -> tuple[sparse.sparray, sparse.sparray]:
    """The stretched negative second difference, and the stretch."""
    depths = (
        np.abs(np.arange(count) + offset - count / 2) - count / 2 + PML for offset in (0.0, 0.5)
    )
    at_edges, at_centres = (
        1 - 20j / (PML * phase) * (depth.clip(min=0) / PML) ** 3 for depth in depths
    )
    difference = sparse.eye_array(count) - sparse.eye_array(count, k=-1)
    return difference.T @ sparse.diags_array(1 / at_edges) @ difference, sparse.diags_array(
        at_centres
    )
