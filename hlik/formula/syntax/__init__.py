"""The text of equations, and the names in it. Nothing is evaluated here."""
