"""What new cells get from a reference: its values, and a measure of their novelty."""
