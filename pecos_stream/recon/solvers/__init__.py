"""From normal equations and maps to an image."""
