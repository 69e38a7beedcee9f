"""Numerical tools that know nothing of a model. The methods may share them, as the certificate checks
them."""
