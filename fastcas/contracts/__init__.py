"""What is paid, and when. Nothing here knows of models."""
