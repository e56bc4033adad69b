"""Speed, memory and accuracy against the project's targets: ``python -m benchmarks``.

Each benchmark is a module whose ``rows(options)`` yields the `Row` of each thing that it measures.

Unless one says otherwise, the rig is the virtual `sharp` one at 10 kHz with 0.1 mV of noise, and
memory is the peak of Python's and numpy's allocations.
"""
