"""What contracts and models are made of: arguments, curves, batches of them, and their pickles."""
