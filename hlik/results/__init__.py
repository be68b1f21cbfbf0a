"""A fitted model, as tables with the user's labels."""
