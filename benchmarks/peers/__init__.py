"""Other solvers on the same problems. Only `with_ocfish` imports ocfish, which their environments lack."""
