"""From the user's data and the expressions in equations to columns of numbers and labels."""
