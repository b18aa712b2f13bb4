"""What an image is like: penalties, and their weights."""
