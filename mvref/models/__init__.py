"""Trainable networks. Aligners run them and `mvref.training` trains them."""
