"""Which spikes belong to one neuron."""
