"""What is read off a finished calculation."""
