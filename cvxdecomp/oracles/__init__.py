"""The one door to user code: checks, counts, records and dispatches every call."""

from cvxdecomp.oracles.checkpoint import CheckpointError
from cvxdecomp.oracles.door import Door
from cvxdecomp.oracles.evaluate import evaluate
from cvxdecomp.oracles.ledger import Ledger
from cvxdecomp.oracles.probe import check_oracle

__all__ = ["CheckpointError", "Door", "Ledger", "check_oracle", "evaluate"]
