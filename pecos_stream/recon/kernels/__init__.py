"""Vector and thread machinery. Nothing here knows of MRI."""
