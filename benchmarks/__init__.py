"""Speed and memory beside their peers: ``python -m benchmarks``, or ``make bench``."""
