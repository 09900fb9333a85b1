"""The judge of any cameras. It knows nothing of how they were made."""
