"""`VirtualAmplifier`, a simulated MultiClamp on ACQ4's mock DAQ. Start at `device`."""
