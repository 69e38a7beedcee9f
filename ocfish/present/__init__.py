"""Results as text, tables and plots. Matplotlib is imported only to draw."""
