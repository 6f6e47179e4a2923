"""What is asked of a state before it is reported."""
