"""What a model is: unknowns, expressions linear in them, and the terms that sum to h."""
