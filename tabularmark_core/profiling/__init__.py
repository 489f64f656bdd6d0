"""What is learnt of a source before it is marked."""
