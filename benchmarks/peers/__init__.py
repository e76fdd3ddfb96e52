"""Evaluations and time to a tolerance, for us and other optimizers: python -m benchmarks.peers"""

import os

# Before numpy and torch load: CPU time means little once idle threads spin.
for library in ("OMP", "MKL", "OPENBLAS"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")
