"""The implicit equations of a step, and states that meet the algebraic equations."""
