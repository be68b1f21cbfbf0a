"""Adjusted profiles of h, their exact gradients, and the score equations of each method."""
