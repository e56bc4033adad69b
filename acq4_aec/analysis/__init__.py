"""Spikes, synaptic conductances, and comparisons with theory."""

from ._spikes.detect import Spikes
from ._spikes.quality import SpikeQuality, quality_coefficient
from ._spikes.reliability import SpikeReliability, spike_reliability
from ._spikes.shape import PhasePlot, SpikeThresholds, phase_plot, spike_thresholds
from ._theory.check import NoCheckError, check_against_theory
from ._theory.conductance_noise import check_conductance_noise
from ._theory.result import Comparison, TheoryCheck
from ._theory.signal_chain import SignalChain
from ._theory.square_wave import check_square_wave
from ._theory.white_noise import check_white_noise

__all__ = [
    "Comparison",
    "NoCheckError",
    "PhasePlot",
    "SignalChain",
    "SpikeQuality",
    "SpikeReliability",
    "SpikeThresholds",
    "Spikes",
    "TheoryCheck",
    "check_against_theory",
    "check_conductance_noise",
    "check_square_wave",
    "check_white_noise",
    "phase_plot",
    "quality_coefficient",
    "spike_reliability",
    "spike_thresholds",
]
