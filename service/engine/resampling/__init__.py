"""The bootstrap, cross-validation and simulated envelopes."""
