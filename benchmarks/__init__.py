"""Benchmarks and simulations. `make bench` runs `benchmarks.run`; none of them runs in CI."""
