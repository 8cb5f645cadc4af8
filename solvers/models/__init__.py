"""Level samplers: what the multilevel estimators draw from."""
