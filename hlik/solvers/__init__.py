"""From starting values to the root of a method's score equations."""
