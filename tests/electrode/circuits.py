"""Exact responses of linear circuits, from scipy alone: a truth independent of the package."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, signal

import acq4_aec as aec

REST = -0.07


class Linear:
    """What follows from `equations`: x' = A x with the command (nA) as the last state, and the
    rows that give the potential at the amplifier and at the soma."""

    def low_pass(self):
        return signal.bessel(self.order, 1.0, analog=True, norm="mag")

    def kernels(self, dt):
        """Sampled kernels of the recorded potential and of the filtered membrane potential."""
        circuit, outputs = self.equations()
        a, b, c, _ = signal.tf2ss(*self.low_pass())
        omega, n = 2 * np.pi * self.cutoff, len(a)
        found = []
        for output in outputs:
            system = linalg.block_diag(omega * a, circuit)
            system[:n, n:] = omega * b * output
            first = int(self.delay / dt + 1e-9) + 1
            state = linalg.expm(system * (first * dt - self.delay))[:, -1]
            advance = linalg.expm(system * dt)
            states = state[:, None]
            while states.shape[1] * dt < 0.8:
                states, advance = np.hstack([states, advance @ states]), advance @ advance
            found.append(np.diff(np.append(np.zeros(first + 1), c[0] @ states[:n] * 1e9)))
        return found

    def respond(self, current, dt, holding=0.0):
        """Noise-free recorded potential, and the membrane's through the same filter."""
        return [
            REST + holding * k.sum() + signal.fftconvolve(current - holding, k)[: current.size]
            for k in self.kernels(dt)
        ]

    def record(self, current, dt=1e-4, *, holding=0.0, noise=1e-4, seed=0):
        voltage = self.respond(current, dt, holding)[0]
        voltage = voltage + noise * np.random.default_rng([seed, 1]).standard_normal(current.size)
        return aec.Recording(voltage, current, dt, holding=holding)

    def trace_error(self, cal, seed=99):
        """RMS error on fresh coloured noise, as a share of the true potential's SD."""
        current = coloured(2.0, cal.dt, 1e-10, seed=seed)
        raw, truth = self.respond(current, cal.dt)
        found = cal.compensate(aec.Recording(raw, current, cal.dt, holding=0.0)).voltage
        return np.sqrt(np.mean((found - truth) ** 2)) / truth.std()


@dataclass(frozen=True)
class Circuit(Linear):
    re: float = 70e6
    tau_e: float = 2e-4  # of the slowest mode, with the tip grounded
    rm: float = 50e6
    tau_m: float = 0.0165
    cutoff: float = 10e3
    order: int = 4
    shape: tuple = ((1.0, 1.0),)  # relative (capacitance, resistance) of each section
    delay: float = 0.0
    dendrite: tuple = ()  # axial resistance, leak resistance, capacitance

    def _network(self):
        caps, links = np.array(self.shape, dtype=float).T
        links = links.sum() / self.re / links
        caps = (
            caps * self.tau_e * np.linalg.eigvals(ladder_matrix(links) / caps[:, None]).real.min()
        )
        soma = caps.size
        if not self.rm:
            return caps, ladder_matrix(links), None
        caps = np.append(caps, self.tau_m / self.rm)
        if not self.dendrite:
            return caps, ladder_matrix(np.append(links, 1 / self.rm)), soma
        axial, leak, capacitance = self.dendrite
        matrix = ladder_matrix(np.append(links, [1 / axial, 1 / leak]))
        matrix[soma, soma] += 1 / self.rm
        return np.append(caps, capacitance), matrix, soma

    def equations(self):
        caps, matrix, soma = self._network()
        system = linalg.block_diag(-matrix / caps[:, None], 0.0)
        system[0, -1] = 1e-9 / caps[0]
        unit = np.eye(len(system))
        return system, [unit[0], 0 * unit[0] if soma is None else unit[soma]]


def ladder_matrix(links):
    inner = links[:-1]
    return np.diag(links + np.append(0.0, inner)) - np.diag(inner, 1) - np.diag(inner, -1)


def white(duration=5.0, dt=1e-4, amplitude=5e-10, seed=0):
    return np.random.default_rng(seed).uniform(-amplitude, amplitude, round(duration / dt))


def coloured(duration=5.0, dt=1e-4, sd=1e-10, tau=3e-3, seed=0):
    decay = np.exp(-dt / tau)
    kicks = np.random.default_rng(seed).standard_normal(round(duration / dt))
    return signal.lfilter([sd * np.sqrt(1 - decay**2)], [1, -decay], kicks)


def draw(kind, seed):
    """A random circuit of one kind, within the ranges that the package answers for."""
    rng = np.random.default_rng([seed, len(kind)])

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    tau_m = between(8e-3, 40e-3)
    common = {"tau_m": tau_m, "cutoff": between(3e3, 10e3), "order": rng.choice([4, 4, 2, 8])}
    if kind == "sharp":
        return Circuit(between(40e6, 120e6), between(5e-5, 3e-4), between(30e6, 2e8), **common)
    if kind == "patch":
        return Circuit(between(15e6, 30e6), between(5e-5, 2e-4), between(1e8, 1e9), **common)
    if kind == "slow":
        tau_e = min(1.6e-3, tau_m * rng.uniform(0.04, 0.08))
        return Circuit(between(40e6, 120e6), tau_e, between(30e6, 2e8), **common)
    sections = rng.integers(2, 9)
    shape = np.ones((sections, 2)) if seed % 2 else rng.uniform(0.4, 1.6, (sections, 2))
    tau_e = between(1e-4, min(1.6e-3, 0.08 * tau_m))
    return Circuit(between(30e6, 120e6), tau_e, between(30e6, 3e8), shape=shape.tolist(), **common)
