"""The virtual rig, which integrates a circuit and touches no hardware. Start at `rig`."""
