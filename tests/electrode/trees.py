"""Pipettes on dendritic trees behind real amplifiers, solved with scipy alone.

Nothing here comes from the package: a tree is cut into compartments, projected onto a few modes,
and joined to pipette and amplifier as one set of differential equations.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg, signal, sparse
from scipy.sparse.linalg import splu

from tests.electrode.circuits import Linear, ladder_matrix

# The MultiClamp 700B of Oláh, Tarcsay and Brunner (2021): s, then Ω, H and F in series.
LEAD, FEEDBACK = 1.49e-4, (2.41e6, 15.2, 1.615e-12)


@dataclass(frozen=True, eq=False)
class Shape:
    """A soma's area and cylinders, in µm. A parent of -1 is the soma."""

    soma: float
    parents: np.ndarray
    lengths: np.ndarray
    radii: np.ndarray


@cache
def reconstructed(path):
    """Read an SWC file. Each neurite begins at its own first point."""
    rows = np.loadtxt(path, usecols=range(7))
    row_of = {int(number): k for k, number in enumerate(rows[:, 0])}
    up = np.array([row_of.get(int(parent), -1) for parent in rows[:, 6]])
    length = np.linalg.norm(rows[:, 2:5] - rows[up, 2:5], axis=1) * (up >= 0)
    in_soma, radius = rows[:, 1] == 1, rows[:, 5]
    area = np.pi * ((radius + radius[up]) * length)[in_soma].sum()
    if in_soma.sum() in (1, 3):
        area = 4 * np.pi * radius[in_soma][0] ** 2
    index, parents, kept = np.full(len(rows), -1), [], []
    for k in np.flatnonzero(~in_soma & ~in_soma[up] & (up >= 0)):
        index[k] = index[up[k]]
        if length[k] > 1e-3:
            parents.append(index[k])
            index[k] = len(kept)
            kept.append(k)
    return Shape(area, np.array(parents), length[kept], ((radius + radius[up]) / 2)[kept])


def grown(rng):
    """A random tree: from one long stick to eight bushes, with thinning daughters."""
    parents, lengths, radii = [], [], []

    def branch(parent, radius, depth):
        length = between(rng, 15, 150) * (1 if depth else 2.5)
        for piece in np.diff(np.geomspace(3, 3 + length, 9)):
            parents.append(parent)
            lengths.append(piece)
            radii.append(radius := max(radius * 0.98, 0.15))
            parent = len(parents) - 1
        for _ in range(2 * bool(depth)):
            branch(parent, radius * rng.uniform(0.5, 0.9), max(depth - rng.integers(1, 3), 0))

    for _ in range(rng.integers(1, 9)):
        branch(-1, between(rng, 0.4, 2.0), rng.integers(0, 5))
    return Shape(between(rng, 300, 2500), *map(np.array, (parents, lengths, radii)))


def soma_modes(shape, tau=0.02, axial=1.5, spines=1.5, size=1.0):
    """Return the resistances and time constants of the impedance at the soma.

    `axial` is in Ω m, the membrane has 1 µF/cm², and `size` scales every length.
    """
    lengths, radii = shape.lengths * size * 1e-6, shape.radii * size * 1e-6
    ends = shape.parents + 1, np.arange(1, lengths.size + 1)
    caps = np.zeros(lengths.size + 1)
    caps[0] = shape.soma * size**2 * 1e-14
    for end in ends:
        np.add.at(caps, end, spines * np.pi * radii * lengths * 1e-2)
    unit = sparse.identity(caps.size, format="csr")
    across = unit[ends[0]] - unit[ends[1]]
    matrix = across.T @ sparse.diags(np.pi * radii**2 / (axial * lengths)) @ across
    matrix, source = matrix + sparse.diags(caps / tau), unit[0].toarray()[0]
    # The tree's potentials at these real frequencies span all that the soma can see of it.
    seen = [
        splu((matrix + sparse.diags(caps * s)).tocsc()).solve(source)
        for s in np.geomspace(3, 3e6, 19)
    ]
    basis = np.linalg.qr(np.array([source, *seen]).T)[0]
    rates, vectors = linalg.eigh(basis.T @ (matrix @ basis), basis.T * caps @ basis)
    return (basis[0] @ vectors) ** 2 / rates, 1 / rates


@dataclass(frozen=True, eq=False)
class TreeCircuit(Linear):
    """A pipette of equal sections on a cell given by its modes."""

    modes: tuple
    re: float = 12e6
    cp: float = 2e-12  # what neutralisation leaves
    sections: int = 1
    cutoff: float = 10e3
    order: int = 4
    family: str = "bessel"
    delay: float = 0.0
    h: float = 0.0  # of a linearised h current at the soma, over the input conductance
    tau_h: float = 0.05
    command_tau: float = 0.0
    lead: float = 0.0
    neutralised: float = 0.0  # through the MultiClamp's feedback path

    @property
    def tau_e(self):
        return self.re * self.cp

    def low_pass(self):
        if self.family == "butter":
            return signal.butter(self.order, 1.0, analog=True)
        return super().low_pass()

    def equations(self):
        resistances, taus = self.modes
        n = self.sections
        caps, link = np.full(n, self.cp / n), n / self.re
        caps[0] += self.neutralised
        # Pipette nodes, the cell's modes, h current, feedback current and charge, filtered command.
        unit = np.eye(n + taus.size + 5)
        nodes, modes, (h, feedback, held, smooth, command) = unit[:n], unit[n:-5], unit[-5:]
        soma, current = modes.sum(axis=0), 1e-9 * (smooth if self.command_tau else command)
        tip = link * (nodes[-1] - soma)
        into = -ladder_matrix(np.full(n, link)) @ nodes
        into[-1] += link * soma
        into[0] += current + 1e-9 * feedback
        r, inductance, c = FEEDBACK
        rows = [
            into / caps[:, None],
            (np.outer(resistances, tip - self.h * h / resistances.sum()) - modes) / taus[:, None],
            (soma - h) / self.tau_h,
            (self.neutralised / c * nodes[0] - 1e-9 * r * feedback - held) / (1e-9 * inductance),
            1e-9 * feedback / c,
            (command - smooth) / (self.command_tau or 1.0),
            0 * command,
        ]
        system = np.vstack(rows)
        # A current of (1 + s lead) times the command adds lead times each potential's slope.
        return system, [row + self.lead * row @ system for row in (nodes[0], soma)]


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_tree(kind, seed, files=()):
    """A random case on one of the SWC `files`, or without them on a grown tree."""
    rng = np.random.default_rng([seed, *kind.encode()])
    shape = reconstructed(files[seed % len(files)]) if files else grown(rng)
    constants = [between(rng, *span) for span in ((8e-3, 4e-2), (0.8, 2.5), (1, 2.2), (0.75, 1.3))]
    parts = {"re": between(rng, 6e6, 30e6), "cp": between(rng, 1e-12, 6e-12)}
    parts["cutoff"] = rng.choice([10e3, 10e3, 6e3, 4e3])
    if kind in ("sharp", "distributed") or (kind in ("h", "command") and seed % 3 == 0):
        parts["re"] = between(rng, 60e6, 110e6)
    if kind == "distributed":
        parts |= {"sections": int(rng.integers(2, 7)), "cp": between(rng, 3e-12, 10e-12)}
    if kind == "multiclamp":
        total = between(rng, 4e-12, 8e-12)
        left = rng.choice([total, 1.2e-12, between(rng, 1.2e-12, 3e-12)])
        parts |= {"cp": left, "neutralised": total - left, "lead": LEAD * between(rng, 0.85, 1.18)}
    if kind == "h":
        parts |= {"h": rng.uniform(0.3, 1), "tau_h": between(rng, 0.015, 0.2)}
    if kind == "command":
        parts["command_tau"] = 3e-5
    if kind == "skewed":
        parts["delay"] = rng.uniform(3e-6, 25e-6)
    if kind == "butterworth":
        parts |= {"family": "butter", "order": int(rng.choice([2, 4]))}
    return TreeCircuit(soma_modes(shape, *constants), **parts)
