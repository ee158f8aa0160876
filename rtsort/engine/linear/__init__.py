"""Linear Deconfusion, as the paper has it."""
