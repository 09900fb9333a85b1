"""The figures of merit, as functions of arrays and models."""
