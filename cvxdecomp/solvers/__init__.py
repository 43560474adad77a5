"""The methods. They see NumPy and SciPy data only."""
