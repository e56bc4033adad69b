"""How much conductance a loop can hold. Start at `gain_margin`."""
