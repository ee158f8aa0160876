"""From what a live source knows of its samples to the index and the time of each."""
