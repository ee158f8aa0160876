"""Whether the model still explains the signal, and how its units are found again when it does not."""
