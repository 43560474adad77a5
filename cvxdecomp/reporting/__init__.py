"""Showing a solve to its user: records, the printed table, and plots."""

from cvxdecomp.reporting.console import Console
from cvxdecomp.reporting.plots import plot
from cvxdecomp.reporting.records import Outcome, Round

__all__ = ["Console", "Outcome", "Round", "plot"]
