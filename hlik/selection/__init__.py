"""Variable selection and multiple testing, on the terms and solvers of any other model."""
