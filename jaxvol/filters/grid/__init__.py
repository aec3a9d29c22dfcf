"""The grid filter: its chain and layout, the sizes on which batches run, and the check of its accuracy."""
