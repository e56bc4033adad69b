"""Synaptic conductances from one trace (VmT, Pospischil et al. 2009). Start at `estimate`."""
