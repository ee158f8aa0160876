"""From raw samples to a clean signal: band-pass, cancelling, reference and blanking."""
