"""The certificate of one solution, and the cross-check of two."""
