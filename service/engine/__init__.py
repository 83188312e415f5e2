"""Stateless numerics: arrays in, frozen results out."""
