"""Scoring single matches against their true positions. Training validates with the same measures."""
