"""What the known units explain of a stretch, and what they leave."""
