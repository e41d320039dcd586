"""Vector autoregressions in outcomes that are censored, truncated or selected."""
