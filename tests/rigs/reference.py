"""The rig's linear circuit solved by scipy, from a state-space model written independently."""

import numpy as np
from scipy import linalg, signal


def circuit(electrode, cell, amplifier):
    """Return A and B over the electrode's nodes, the soma, its branches, and the amplifier."""
    n = soma = electrode.segments
    branches = []
    if cell.tree:
        modes = zip(cell.tree.capacitances, cell.tree.couplings, strict=True)
        branches += [(c, cell.tree.tau / c, r) for c, r in modes]
    if cell.dendrite:
        branches += [(cell.dendrite.capacitance, cell.dendrite.resistance, cell.dendrite.coupling)]
    sizes = [electrode.capacitance / n] * n + [cell.capacitance] + [b[0] for b in branches]
    feedback, speed, source = len(sizes) + np.arange(3)
    mass = np.diag([*sizes, 1.0, 1.0, 1.0])
    mass[0, 0] += amplifier.input_capacitance
    flow, drive = np.zeros_like(mass), np.zeros(len(mass))
    links = [(k, k + 1, n / electrode.resistance) for k in range(n)]
    flow[soma, soma] = -1 / cell.resistance
    for node, (_, leak, coupling) in enumerate(branches, soma + 1):
        flow[node, node] = -1 / leak
        links.append((soma, node, 1 / coupling))
    for a, b, g in links:
        flow[np.ix_([a, b], [a, b])] += [[-g, g], [g, -g]]

    omega = 2 * np.pi * amplifier.neutralisation_bandwidth
    if q := amplifier.neutralisation_q:
        flow[feedback, speed] = omega
        flow[speed, [0, feedback, speed]] = omega, -omega, -omega / q
    else:
        flow[feedback, [0, feedback]] = omega, -omega
    mass[0, feedback] = amplifier.feedback_capacitance - amplifier.neutralisation
    if tau := amplifier.command_tau:  # `source` is the filtered command, in units of 10 nA
        flow[source, source], drive[source] = -1 / tau, 1e8 / tau
        flow[0, source], mass[0, source] = 1e-8, -1e-8 * amplifier.lead
    else:
        drive[0] = 1
    return np.linalg.solve(mass, flow), np.linalg.solve(mass, drive)


def with_filter(a, b, node, bridge, amplifier):
    """Return A, B, C and D for one node's potential, less the bridge, through the filter."""
    c = np.eye(b.size)[node]
    if not amplifier.filter_cutoff:
        return a, b, c, -bridge
    omega = 2 * np.pi * amplifier.filter_cutoff
    design = signal.bessel(amplifier.filter_order, 1, analog=True, norm="mag")
    fa, fb, fc, _ = signal.tf2ss(*design)
    whole = linalg.block_diag(a, omega * fa)
    whole[b.size :, : b.size] = omega * fb * c
    return whole, np.r_[b, -omega * bridge * fb[:, 0]], np.r_[0 * c, fc[0]], 0.0


def step_response(rig, times, *, membrane=False):
    """The deflection (V/A) of the reading, or of the filtered membrane, after a step at zero."""
    a, b = circuit(rig.electrode, rig.cell, rig.amplifier)
    node, bridge = (rig.electrode.segments, 0) if membrane else (0, rig.amplifier.bridge)
    a, b, c, d = with_filter(a, b, node, bridge, rig.amplifier)
    generator = np.zeros((b.size + 1, b.size + 1))
    generator[:-1] = np.c_[a, b * 1e-12]  # per picoampere, to keep the matrix well scaled
    lags = np.asarray(times) - rig.amplifier.delay
    # Without a filter on the command, its lead is a charge that arrives with the step.
    start = np.r_[b * 1e-12 * rig.amplifier.lead * (not rig.amplifier.command_tau), 1]
    return np.array(
        [c @ linalg.expm(generator * t)[:-1] @ start * 1e12 + d if t > 1e-12 else 0 for t in lags]
    )


def response(rig, current, dt, *, membrane=False):
    """The potential (V) under `current`, as a sum of steps from rest."""
    steps = step_response(rig, np.arange(len(current)) * dt, membrane=membrane)
    return rig.cell.rest + np.convolve(np.diff(current, prepend=0), steps)[: len(current)]
