"""Models beyond the GLM. A module that defines `SPEC` adds a model type to the service."""
