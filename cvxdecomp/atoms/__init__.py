"""What users declare: oracles, sets, value functions, submodular and differentiable functions."""
