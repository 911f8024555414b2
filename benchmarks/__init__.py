"""Benchmarks, as ratios from one run: `python -m benchmarks`. docs/performance.md gives the method."""
