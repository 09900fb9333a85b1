"""The stages of `reconstruct`. Each reads what those before it left on disk."""
