"""Each unit from its birth to its retirement, and the templates that are no neuron."""
