"""What the signal is like between spikes, channel by channel."""
