"""One module per architecture. Each maps (batch, n_chans, n_times) to logits."""
