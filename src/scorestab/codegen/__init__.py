"""C from PyTorch: a function is run once, and what it did to its tensors is written as loops."""
