"""Physical models of pipette, cell and amplifier, which compete on a measured kernel.

Start at `competition`. `network` has the equations, `priors` what is known before the data,
`likelihood` the data, and `optimiser` fits many models at once.
"""
